/**
 * Bundles the command line and the mount's process, each into one script with its bytecode beside
 * it. Loading them as a hundred ES modules would take longer than all the rest of a mount.
 */
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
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

for (const name of ["launch", "main", "daemon", "logger"]) {
  const outfile = `dist/cli/${name}.bundle`;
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
  const source = `(function (module, require, moduleUrl) { "use strict";\n${outputFiles[0].text}})`;
  writeFileSync(outfile, notices(Object.keys(metafile.inputs)).join("") + source);
  if (name === "logger") continue;
  // Compile every function now. The flag is put back, because V8 stamps the bytecode with its
  // flags.
  setFlagsFromString("--no-lazy");
  const script = new Script(readFileSync(outfile, "utf8"), { filename: outfile });
  setFlagsFromString("--lazy");
  writeFileSync(`${outfile}.cache`, script.createCachedData());
}
