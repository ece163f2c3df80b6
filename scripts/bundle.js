/**
 * Bundles the command line and the mount's process, each into one CommonJS file beside tsc's
 * output. Loading them as a hundred ES modules would take longer than the rest of a mount.
 */
import { build } from "esbuild";

await build({
  entryPoints: ["src/cli/main.ts", "src/cli/daemon.ts"],
  outdir: "dist/cli",
  outExtension: { ".js": ".cjs" },
  bundle: true,
  packages: "external",
  platform: "node",
  target: "node20",
  define: { "import.meta.url": "moduleUrl" },
  banner: { js: '"use strict";\nconst moduleUrl = require("node:url").pathToFileURL(__filename);' },
});
