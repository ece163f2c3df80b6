/** Node for Windows under Wine, with the package installed as a user of Windows would have it. */
import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));

export class Wine {
  home = fs.mkdtempSync(join(tmpdir(), "pintosfs-windows-"));
  env = { ...process.env, WINEPREFIX: join(this.home, "wine"), WINEDEBUG: "-all" };

  install() {
    if (!process.env.WINDOWS_NODE) throw new Error("run this with `npm run test:windows`");
    const run = (program, ...args) =>
      execFileSync(program, args, { cwd: this.home, env: this.env, stdio: "ignore" });
    fs.writeFileSync(join(this.home, "package.json"), "{}");
    run("npm", "pack", "--ignore-scripts", REPOSITORY);
    const archive = fs.readdirSync(this.home).find((name) => name.endsWith(".tgz"));
    const flags = ["--os=win32", "--cpu=x64", "--ignore-scripts", "--prefer-offline", "--no-audit"];
    run("npm", "install", ...flags, `./${archive}`);
    run("wine", "winecfg", "-v", "win10");
  }

  remove() {
    spawnSync("wineserver", ["-k"], { env: this.env });
    spawnSync("wineserver", ["-w"], { env: this.env });
    fs.rmSync(this.home, { recursive: true, force: true });
  }

  /**
   * Runs the body of an async function in one process, since each takes a second to start, and
   * returns its output. The function has the globals that `windows-driver.js` sets.
   */
  run(cwd, body, env = {}) {
    const [script, log] = [join(this.home, "script.mjs"), join(this.home, "output")];
    fs.copyFileSync(new URL("windows-driver.js", import.meta.url), script);
    fs.appendFileSync(script, `\nawait (${body})();\nconsole.log("finished");\n`);
    // Under Wine, Node can write to files but not to pipes.
    const output = fs.openSync(log, "w");
    const { status } = spawnSync("wine", [process.env.WINDOWS_NODE, script], {
      cwd,
      env: { ...this.env, ...env },
      stdio: ["ignore", output, output],
      timeout: 100_000,
    });
    fs.closeSync(output);
    const said = fs.readFileSync(log, "utf8");
    if (status !== 0 || !said.endsWith("finished\n")) throw new Error(`status ${status}: ${said}`);
    return said;
  }
}
