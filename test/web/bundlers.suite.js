/** A user's project that has the package installed, built with no configuration. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { serve, visit } from "../support/browser.js";
import { REPOSITORY, run } from "../support/mounts.js";
import { scratch, test } from "../support/test.js";

const program = (path) => join(REPOSITORY, path);
const BUILDS = {
  esbuild: [program("node_modules/.bin/esbuild"), "app.js", "--bundle", "--outdir=dist/assets"],
  Vite: [program("test/node/hosts/node_modules/.bin/vite"), "build"],
};

function newProject(t) {
  const project = scratch(t);
  fs.mkdirSync(join(project, "node_modules"));
  fs.symlinkSync(REPOSITORY, join(project, "node_modules/pintosfs"));
  return project;
}

for (const [name, [command, ...args]] of Object.entries(BUILDS)) {
  test(`a bundle by ${name} runs in a page, and is under 100 KB gzipped`, async (t) => {
    const cwd = newProject(t);
    fs.copyFileSync(program("test/web/site/app.js"), join(cwd, "app.js"));
    fs.writeFileSync(join(cwd, "index.html"), '<script type="module" src="/app.js"></script>');
    run(command, args, { cwd });
    const [file, ...others] = fs.readdirSync(join(cwd, "dist/assets"));
    assert.deepEqual(others, []);
    const script = fs.readFileSync(join(cwd, "dist/assets", file));
    const { length } = gzipSync(script);
    t.diagnostic(`${length} bytes gzipped`);
    assert.ok(length < 100_000, `${length} bytes`);
    const page = await visit(t, `${(await serve(t, script)).origin}/app`);
    await page.locator("title").waitFor({ state: "attached" });
    assert.match(await page.title(), /^notes\/a.txt hello; .* only in a dedicated worker/);
  });
}

test("the types check a program for the browser", (t) => {
  const cwd = newProject(t);
  const source = `import { openMemory } from "pintosfs/browser";
    const fs = await openMemory({ image: new Blob([]) });
    export const text: string = await fs.promises.readFile("/a", "utf8");
    export const url = URL.createObjectURL(await fs.exportImage());
    // @ts-expect-error: a browser's volume has no streams.
    fs.createReadStream(fs.readdirSync("/")[0]);`;
  fs.writeFileSync(join(cwd, "app.mts"), source);
  const flags = "--noEmit --strict --skipLibCheck --module nodenext --lib es2023,dom".split(" ");
  run(program("node_modules/.bin/tsc"), [...flags, "app.mts"], { cwd });
});
