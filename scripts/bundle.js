/**
 * Bundles the command line and the mount's process, each into one script. Loading them as a hundred
 * ES modules would take longer than all the rest of a mount. The library is bundled too, for
 * `require`, which cannot load ES modules in Jest or before Node 20.19. `pintosfs/browser` is one
 * module that imports nothing, so that a user's bundler needs no configuration for it.
 *
 * No bytecode goes with them. V8 accepts that of another release of Node, and then runs it wrongly.
 */
import { createHash } from "node:crypto";
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { build } from "esbuild";

/** The licences of the packages that a bundle holds. */
function notices(inputs) {
  const packages = new Set(
    inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
  );
  return [...packages].flatMap((directory) =>
    readdirSync(directory)
      .filter((name) => /^licen[cs]e/i.test(name))
      .map(
        (name) =>
          `/* Holds ${directory.split("node_modules/").at(-1)}:\n` +
          `${readFileSync(`${directory}/${name}`, "utf8")}*/\n`,
      ),
  );
}

/** For code that runs in a page or a worker, which has no `Buffer` of its own. */
const FOR_BROWSER = {
  platform: "browser",
  format: "esm",
  target: "es2022",
  minify: true,
  inject: ["scripts/buffer-global.js"],
  external: [],
  define: {},
};

async function compile(name, wrap, options) {
  const { outputFiles, metafile } = await build({
    entryPoints: [`src/${name}.ts`],
    bundle: true,
    write: false,
    metafile: true,
    external: ["commander"],
    platform: "node",
    target: "node20",
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "moduleUrl" },
    ...options,
  });
  const licences = notices(Object.keys(metafile.inputs)).join("");
  return licences + wrap(outputFiles[0].text);
}

async function bundle(name, outfile, wrap, options) {
  writeFileSync(`dist/${outfile}`, await compile(name, wrap, options));
}

const PRELUDE = `"use strict"; const moduleUrl = require("node:url").pathToFileURL(__filename);`;
const asScript = (code) => `${PRELUDE}\n${code}`;
for (const name of ["daemon/launch", "daemon/main", "cli/main", "node/copy/helper/main"])
  await bundle(name, `${name}.cjs`, asScript);
// A mount reads this one early and runs it late, so it is a function and not a module.
await bundle(
  "daemon/pino-bundle",
  "daemon/pino.bundle",
  (code) => `(function (module, require) { "use strict";\n${code}})`,
);

// Each page is one file, with its style and its script inside. Its data goes in when it is written.
const read = (file) => readFileSync(`src/web/pages/${file}`, "utf8");
const pageWith = (page, style, script) =>
  read(`${page}.html`)
    .replace("<!-- style -->", () => `<style>${style}</style>`)
    .replace("<!-- script -->", () => `<script type="module">${script}</script>`);
for (const page of ["inspect", "replay"]) {
  const { outputFiles } = await build({
    entryPoints: [`src/web/pages/scripts/${page}.ts`],
    bundle: true,
    write: false,
    format: "esm",
  });
  const html = pageWith(page, read("page.css"), outputFiles[0].text);
  writeFileSync(`dist/web/pages/${page}.html`, html);
}

// The lab's policy allows its own style and script, by their hashes, and nothing else.
{
  const style = read("page.css") + read("lab.css");
  const script = await compile("web/pages/scripts/lab/main", (code) => code, FOR_BROWSER);
  // A browser hashes the text once its parser has turned each line's end into a newline.
  const hash = (text) =>
    `'sha256-${createHash("sha256").update(text.replace(/\r\n?/g, "\n")).digest("base64")}'`;
  const html = pageWith("lab", style, script)
    .replace("STYLE_HASH", hash(style))
    .replace("SCRIPT_HASH", hash(script));
  writeFileSync("dist/web/pages/lab.html", html);
  cpSync("src/web/lab/lessons", "dist/web/lab/lessons", { recursive: true });
}

await bundle("web/browser", "browser.js", (code) => code, FOR_BROWSER);

await bundle("index", "index.cjs", asScript, { packages: "external" });
// The types for `require` point at those for `import`.
const FROM_MODULE = `from "./index.js" with { "resolution-mode": "import" };`;
const functions = Object.keys(await import("../dist/index.js"));
writeFileSync(
  "dist/index.d.cts",
  [
    `import type * as library ${FROM_MODULE}`,
    `export type * ${FROM_MODULE}`,
    ...functions.map((name) => `export declare const ${name}: typeof library.${name};`),
    "",
  ].join("\n"),
);
