/** Packages that take an `fs`, unchanged. library.test.js has isomorphic-git. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { promisify } from "node:util";
import { runInNewContext } from "node:vm";
import { glob, globSync } from "glob";
import webpack from "webpack";
import { mkfs, openImage } from "../../dist/index.js";
import { pintosfs } from "../support/mounts.js";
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
