import assert from "node:assert/strict";
import { isUtf8 } from "node:buffer";
import fs from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import {
  assertRefused,
  attempt,
  BIN,
  mountTest,
  newImage,
  REPOSITORY,
  run,
  unmountAfter,
} from "../support/mounts.js";
import { scratch } from "../support/test.js";

const CONSUMER = `
  import { type FileSystem, mkfs, openImage } from "pintosfs";
  await mkfs("library.img", { size: "4M" });
  const fs: FileSystem = await openImage("library.img");
  await fs.writeFile("/f", "typed");
  const text: string = await fs.readFile("/f", "utf8");
  // @ts-expect-error Without an encoding it is a Buffer.
  const wrong: string = await fs.readFile("/f");
  console.log(text, wrong.length, await fs.startProcess().open("/f"));
  await fs.close();`;
const COMMONJS_CONSUMER = `
  import { type FileSystem, openMemory } from "pintosfs";
  openMemory().then((fs: FileSystem) => console.log(fs.globSync("*").length));
  // @ts-expect-error A size is no boolean.
  const wrong = () => openMemory({ size: true });`;

/** Installs the package in a new project, and uses its command, its types and its library. */
function installAndUse(t, source, ...flags) {
  const cwd = scratch(t);
  const inProject = (command, ...args) => run(command, args, { cwd });
  const command = join(cwd, "node_modules/.bin/pintosfs");
  fs.writeFileSync(join(cwd, "package.json"), '{ "type": "module" }');
  fs.writeFileSync(join(cwd, "consumer.ts"), CONSUMER);
  fs.writeFileSync(join(cwd, "required.cts"), COMMONJS_CONSUMER);
  fs.mkdirSync(join(cwd, "mnt"));
  unmountAfter(t, join(cwd, "mnt"));
  inProject("npm", "install", "--prefer-offline", ...flags, source);

  // V8 would run another Node's bytecode wrongly, so all that is built must be text.
  const built = join(cwd, "node_modules/pintosfs/dist");
  for (const name of fs.readdirSync(built, { recursive: true })) {
    const path = join(built, name);
    assert.ok(fs.statSync(path).isDirectory() || isUtf8(fs.readFileSync(path)), name);
  }

  const tsc = join(REPOSITORY, "node_modules/.bin/tsc");
  const sources = ["consumer.ts", "required.cts"];
  inProject(tsc, "--strict", "--module", "node16", "--target", "es2022", ...sources);
  assert.equal(inProject(process.execPath, "required.cjs"), "0\n");
  inProject(command, "mkfs", "disk.img");
  inProject(command, "inspect", "disk.img", "--html", "disk.html");
  const use = (...flags) => {
    fs.rmSync(join(cwd, "library.img"), { force: true });
    assert.equal(inProject(process.execPath, "consumer.js"), "typed 5 2\n");
    inProject(command, "mount", "disk.img", "mnt", ...flags);
    fs.writeFileSync(join(cwd, "mnt/file"), Buffer.alloc(500_000, "x"));
    inProject(command, "umount", "mnt");
    assert.equal(inProject(command, "cat", "disk.img:/file"), "x".repeat(500_000));
  };
  use("--driver", "fuse-native");

  const without = (name) => fs.rmSync(join(cwd, "node_modules", name), { recursive: true });
  without("fuse-native");
  without("@node-rs");
  use();
  const mount = (...flags) => attempt(command, ["mount", "disk.img", "mnt", ...flags], { cwd });
  assertRefused(
    mount("--driver", "fuse-native"),
    /fuse-native package is missing.*libfuse2.*pintosfs again.*--driver direct/,
  );
  without("@koromix");
  assertRefused(mount(), /koffi.*without --omit=optional/);
}

mountTest("the package works from npm pack's tarball, with or without its optional parts", (t) => {
  // Packing rebuilds, which must not happen under the other tests.
  const copy = scratch(t);
  fs.cpSync(REPOSITORY, copy, {
    recursive: true,
    filter: (path) => !/\/(node_modules|\.git|dist)$|\.img$/.test(path),
  });
  fs.symlinkSync(join(REPOSITORY, "node_modules"), join(copy, "node_modules"));
  installAndUse(
    t,
    join(copy, run("npm", ["pack", "--silent"], { cwd: copy }).trim().split("\n").at(-1)),
    "--ignore-scripts",
  );
});

mountTest("the package works from a git URL", (t) => {
  installAndUse(t, `git+${pathToFileURL(REPOSITORY)}`);
});

mountTest("the package installs globally from a git URL, and formats and mounts", (t) => {
  const cwd = scratch(t);
  const source = `git+${pathToFileURL(REPOSITORY)}`;
  run("npm", ["install", "--global", "--prefer-offline", "--prefix", cwd, source], { cwd });
  const pintosfs = (...args) => run(join(cwd, "bin/pintosfs"), args, { cwd });
  fs.mkdirSync(join(cwd, "mnt"));
  unmountAfter(t, join(cwd, "mnt"));
  pintosfs("mkfs", "disk.img");
  pintosfs("mount", "disk.img", "mnt");
  fs.writeFileSync(join(cwd, "mnt/file"), "text");
  pintosfs("umount", "mnt");
  assert.match(pintosfs("tar", "disk.img"), /\.\/file.*text/s);
  assert.match(pintosfs("help", "trace"), /^trace dir .*\n {2}\w+ /m);
});

mountTest("without libfuse 2, only fuse-native is refused, and it names the package", (t) => {
  const { image, directory } = newImage(t, { size: "4M" });
  const library = / => (.*\/libfuse\.so\.2)$/m.exec(run("ldconfig", ["-p"]))[1];
  const hidden = (script, ...flags) =>
    attempt("unshare", [
      ...["--mount", "sh", "-c", `mount --bind /dev/null "$0" && ${script}`],
      ...[fs.realpathSync(library), process.execPath, BIN, "mount", image, directory, ...flags],
    ]);
  assertRefused(hidden('"$@"', "--driver", "fuse-native"), /\(libfuse2 on Debian\), or use/);
  assert.equal(hidden('"$@" && "$1" "$2" umount "$5"').status, 0);
});
