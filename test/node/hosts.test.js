/** The library as other programs load it: by `require`, bundled, in test runners, in a sandbox. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { buildSync } from "esbuild";
import { mkfs, openImage } from "../../dist/index.js";
import { pintosfs, REPOSITORY, run } from "../support/mounts.js";
import { scratch, test } from "../support/test.js";
import { WANTED } from "./hosts/trial.cjs";

const HOSTS = join(REPOSITORY, "test/node/hosts");
const TRIAL = JSON.stringify(join(HOSTS, "trial.cjs"));
const LOAD = {
  import: `import * as library from "pintosfs";`,
  require: `const library = require("pintosfs");`,
};

/** A project that has pintosfs as pnpm installs it: linked, and with its dependencies hidden. */
function project(t, files = {}) {
  const cwd = scratch(t);
  fs.mkdirSync(join(cwd, "node_modules"));
  fs.symlinkSync(REPOSITORY, join(cwd, "node_modules/pintosfs"));
  for (const [name, text] of Object.entries({ "package.json": "{}", ...files }))
    fs.writeFileSync(join(cwd, name), text);
  return { cwd, node: (...args) => run(process.execPath, args, { cwd }) };
}

test("require loads the library on a Node that cannot require ES modules", (t) => {
  const { node } = project(t, {
    "main.cjs": `${LOAD.require} require(${TRIAL}).trial(library, "a.img").then(console.log);`,
  });
  const flags = process.features.require_module ? ["--no-experimental-require-module"] : [];
  assert.equal(node(...flags, "main.cjs"), `${WANTED}\n`);
});

function bundled(t, format, contents) {
  const { cwd, node } = project(t);
  const outfile = join(cwd, format === "esm" ? "out.mjs" : "out.cjs");
  const stdin = { contents, resolveDir: cwd };
  buildSync({ stdin, bundle: true, platform: "node", format, outfile, logLevel: "error" });
  return { cwd, start: () => node(outfile) };
}

for (const format of ["esm", "cjs"]) {
  for (const [how, load] of Object.entries(LOAD))
    test(`esbuild's ${format} bundle of a program that uses ${how} works`, (t) => {
      const main = `import { trial } from ${TRIAL}; trial(library, "a.img").then(console.log);`;
      assert.equal(bundled(t, format, load + main).start(), `${WANTED}\n`);
    });
}

test("a bundle with no node_modules has volumes in memory, and says what images need", (t) => {
  const { cwd, start } = bundled(
    t,
    "cjs",
    `${LOAD.import}
    library.openMemory().then(async (volume) => {
      volume.writeFileSync("/a.txt", Buffer.alloc(1 << 20));
      console.log(...volume.globSync("*.txt"));
      await library.mkfs("a.img", { size: "8M" }).catch((error) => console.log(error.message));
    });`,
  );
  fs.unlinkSync(join(cwd, "node_modules/pintosfs"));
  assert.match(start(), /^a\.txt\n.*koffi.* is not installed where this program runs/);
});

/** The runner's fake timers go on after the library has loaded, as they do in a test's set-up. */
const inRunner = (runner) => `
  test("the trial", async () => {
    ${runner}.useFakeTimers();
    writeFileSync("result", await trial(library, "a.img"));
  }, 60000);`;

test("the library works in Jest, with fake timers", (t) => {
  const { cwd, node } = project(t, {
    "a.test.js": `${LOAD.require} const { trial } = require(${TRIAL});
      const { writeFileSync } = require("node:fs"); ${inRunner("jest")}`,
  });
  // These are in place even before the library loads.
  const fakeTimers = { enableGlobally: true };
  const config = JSON.stringify({ transform: {}, cacheDirectory: join(cwd, "cache"), fakeTimers });
  node(join(HOSTS, "node_modules/jest/bin/jest.js"), "-i", "--no-watchman", "--config", config);
  assert.equal(fs.readFileSync(join(cwd, "result"), "utf8"), WANTED);
});

test("the library works in Vitest, with fake timers", (t) => {
  const { cwd, node } = project(t, {
    "a.test.mjs": `${LOAD.import} import { trial } from ${TRIAL};
      import { writeFileSync } from "node:fs"; ${inRunner("vi")}`,
  });
  node(join(HOSTS, "node_modules/vitest/vitest.mjs"), "run", "--globals");
  assert.equal(fs.readFileSync(join(cwd, "result"), "utf8"), WANTED);
});

async function runScript(t) {
  const { bashOn } = await import("./hosts/just-bash.js");
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "8M" });
  const volume = await openImage(image);
  const { stdout, stderr } = await bashOn(volume).exec(`
    mkdir -p a/b && seq 3 > a/b/n && echo 4 >> a/b/n && cp -r a c && mv c/b/n c/m
    ln -s m c/link && rm -r a && sort -r c/link > sorted && ls c/* && find / -type f | sort`);
  await volume.close();
  assert.equal(stderr, "");
  assert.match(stdout, /c\/link\nc\/m\n.*\/c\/m\n\/sorted\n$/s);
  assert.equal(pintosfs("cat", `${image}:/sorted`), "4\n3\n2\n1\n");
}

// This comes first, while no structure has been compiled.
test("just-bash runs a script on an image, with the globals that it blocks", runScript);
