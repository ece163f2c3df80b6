/** Packages that take an `fs`, unchanged. library.test.js has isomorphic-git. */
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { promisify } from "node:util";
import { runInNewContext } from "node:vm";
import { buildSync } from "esbuild";
import { glob, globSync } from "glob";
import graceful from "graceful-fs";
import webpack from "webpack";
import { mkfs, openImage } from "../../dist/index.js";
import { pintosfs, REPOSITORY, run } from "../support/mounts.js";
import { scratch, test } from "../support/test.js";

const PROJECT = {
  "src/index.js": 'import { twice } from "library"; import n from "./n.json"; result = twice(n);',
  "src/n.json": "21",
  "node_modules/library/package.json": '{ "main": "main.js" }',
  "node_modules/library/main.js": "export const twice = (n) => 2 * n;",
};

async function projectImage(t) {
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "8M" });
  const volume = await openImage(image);
  for (const [name, text] of Object.entries(PROJECT)) {
    await volume.mkdir(join("/app", name, ".."), { recursive: true });
    await volume.writeFile(join("/app", name), text);
  }
  return { image, volume };
}

for (const [what, fsOf] of Object.entries({ "a volume": (v) => v, "its fs": (v) => v.fs })) {
  test(`webpack builds a project from and into an image, given ${what}`, async (t) => {
    const { image, volume } = await projectImage(t);
    const compiler = webpack({
      mode: "development",
      devtool: false,
      context: "/app",
      output: { path: "/app/dist" },
    });
    compiler.inputFileSystem = compiler.outputFileSystem = fsOf(volume);
    const stats = await promisify(compiler.run).call(compiler);
    assert.deepEqual(stats.compilation.errors, []);
    await volume.close();
    const globals = { result: 0 };
    runInNewContext(pintosfs("cat", `${image}:/app/dist/main.js`), globals);
    assert.equal(globals.result, 42);
  });

  test(`the glob package searches an image, given ${what}`, async (t) => {
    const { volume } = await projectImage(t);
    const options = { fs: fsOf(volume), cwd: "/app" };
    const wanted = ["node_modules/library/main.js", "src/index.js"];
    assert.deepEqual(
      [(await glob("**/*.js", options)).sort(), globSync("**/*.js", options).sort()],
      [wanted, wanted],
    );
    await volume.close();
  });
}

test("graceful-fs reads and writes an image, with streams of its own", async (t) => {
  const { volume } = await projectImage(t);
  const { fs } = volume;
  graceful.gracefulify(fs);
  const copy = fs.createReadStream("/app/src/n.json").pipe(fs.WriteStream("/copy"));
  await once(copy, "close");
  assert.equal(await promisify(fs.readFile)("/copy", "utf8"), "21");
  assert.deepEqual(await promisify(fs.readdir)("/"), ["app", "copy"]);
  assert.equal((await once(fs.createReadStream("/missing"), "error"))[0].code, "ENOENT");
  await volume.close();
});

/**
 * Runs a CommonJS script that lays a new image over `node:fs`. It returns what the script prints.
 */
function withPatchedFs(t, body) {
  const image = join(scratch(t), "disk.img");
  const script = `
    const { mkfs, openImage, openMemory } = require("pintosfs");
    const { patchRequire, ...monkey } = require("fs-monkey");
    const patchFs = ({ constants, F_OK, R_OK, W_OK, X_OK, ...calls }) => monkey.patchFs(calls);
    const [fs, image] = [require("node:fs"), process.argv[1]];
    (async () => { ${body} })();`;
  const printed = run(process.execPath, ["-e", script, image], { cwd: REPOSITORY });
  return { image, printed };
}

test("the manual's way to put fs-extra on a volume works", (t) => {
  const manual = readFileSync(new URL("../../docs/library.md", import.meta.url), "utf8");
  const [recipe] = /^const graceful.*?"fs-extra"\);/ms.exec(manual);
  const { image } = withPatchedFs(
    t,
    `await mkfs(image, { size: "8M" });
    const volume = await openImage(image);
    ${recipe}
    await extra.outputJson("/pintosfs/n.json", { n: 21 });
    extra.writeJsonSync("/pintosfs/twice", 2 * extra.readJsonSync("/pintosfs/n.json").n);
    await volume.close();`,
  );
  assert.equal(pintosfs("cat", `${image}:/pintosfs/twice`), "42\n");
});

test("fs-extra works on an image that is laid over node:fs", (t) => {
  // fs-extra takes no `fs`. It copies node:fs when it loads, so its files are read beforehand.
  const extra = createRequire(import.meta.url).resolve("fs-extra");
  const bundle = join(scratch(t), "extra.cjs");
  buildSync({ entryPoints: [extra], bundle: true, platform: "node", outfile: bundle });
  const { image, printed } = withPatchedFs(
    t,
    `const load = new Function("module", "require", fs.readFileSync(${JSON.stringify(bundle)}));
    await mkfs(image, { size: "8M" });
    const [volume, module] = [await openImage(image), {}];
    for (const [name, call] of Object.entries(volume.fs))
      if (typeof call === "function") fs[name] = call;
    load(module, require);
    const extra = module.exports;
    await extra.outputJson("/pintosfs/a/n.json", { n: 21 });
    await extra.ensureSymlink("n.json", "/pintosfs/a/link");
    await extra.copy("/pintosfs/a", "/pintosfs/b", { preserveTimestamps: true });
    extra.moveSync("/pintosfs/b", "/pintosfs/c/d");
    await extra.emptyDir("/pintosfs/a");
    await require("node:stream/promises").pipeline(
      extra.createReadStream("/pintosfs/c/d/link"), extra.createWriteStream("/pintosfs/piped"));
    await extra.remove("/pintosfs/c");
    console.log(extra.readJsonSync("/pintosfs/piped").n, ...volume.globSync("*/**").sort());
    await volume.close();`,
  );
  assert.equal(printed, "21 pintosfs pintosfs/a pintosfs/piped\n");
  assert.equal(pintosfs("cat", `${image}:/pintosfs/piped`), '{"n":21}\n');
});

test("the first image opens after fs-monkey has pointed node:fs and require at a volume", (t) => {
  const { image, printed } = withPatchedFs(
    t,
    `const memory = await openMemory();
    memory.writeFileSync("/module.js", "module.exports = 42");
    patchFs(memory.fs);
    patchRequire(memory.fs);
    await mkfs(image, { size: "8M" });
    const volume = await openImage(image);
    await volume.writeFile("/large", Buffer.alloc(1 << 20));
    await volume.writeFile("/copy", new fs.ReadStream("/module.js"));
    await volume.close();
    console.log(require("/module.js"), ...fs.readdirSync("/"));`,
  );
  assert.equal(printed, "42 module.js\n");
  assert.equal(pintosfs("cat", `${image}:/copy`), "module.exports = 42");
});
