/**
 * Bundles the command line and the mount's process, each into one script. Loading them as a hundred
 * ES modules would take longer than all the rest of a mount.
 *
 * No bytecode goes with them. V8 accepts that of another release of Node, and then runs it wrongly.
 */
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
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

async function bundle(name, outfile, wrap) {
  const { outputFiles, metafile } = await build({
    entryPoints: [`src/cli/${name}.ts`],
    bundle: true,
    write: false,
    metafile: true,
    external: ["commander", "minimatch", "tar"],
    platform: "node",
    target: "node20",
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "moduleUrl" },
  });
  const licences = notices(Object.keys(metafile.inputs)).join("");
  writeFileSync(`dist/cli/${outfile}`, licences + wrap(outputFiles[0].text));
}

const PRELUDE = `"use strict"; const moduleUrl = require("node:url").pathToFileURL(__filename);`;
for (const name of ["launch", "main", "daemon"])
  await bundle(name, `${name}.cjs`, (code) => `${PRELUDE}\n${code}`);
// A mount reads this one early and runs it late, so it is a function and not a module.
await bundle(
  "logger",
  "logger.bundle",
  (code) => `(function (module, require) { "use strict";\n${code}})`,
);
