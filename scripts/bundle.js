/**
 * Bundles the command line and the mount's process, each into one script with its bytecode beside
 * it. Loading them as a hundred ES modules would take longer than all the rest of a mount.
 */
import { readFileSync, writeFileSync } from "node:fs";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";
import { build } from "esbuild";

/** It is bundled too, since loading its six files costs a twentieth of a mount. */
const licence = readFileSync("node_modules/async-mutex/LICENSE", "utf8");

for (const name of ["main", "daemon"]) {
  const outfile = `dist/cli/${name}.bundle`;
  await build({
    entryPoints: [`src/cli/${name}.ts`],
    outfile,
    bundle: true,
    external: ["commander"],
    platform: "node",
    target: "node20",
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "moduleUrl" },
    banner: {
      js:
        `/* Holds async-mutex:\n${licence}*/\n(function (module, require, ` +
        `moduleUrl) { "use strict";`,
    },
    footer: { js: "})" },
  });
  // Compile every function now. The flag is put back, because V8 stamps the bytecode with its
  // flags.
  setFlagsFromString("--no-lazy");
  const script = new Script(readFileSync(outfile, "utf8"), { filename: outfile });
  setFlagsFromString("--lazy");
  writeFileSync(`${outfile}.cache`, script.createCachedData());
}
