/** Each layer imports only from those before it. */
const layers = "threads os device format host journal cache core api fuse tools cli".split(" ");

module.exports = {
  forbidden: [
    { name: "no-cycles", severity: "error", from: {}, to: { circular: true } },
    {
      name: "only-the-gate-makes-a-device-of-an-image",
      severity: "error",
      from: { pathNot: "^src/host/" },
      to: { path: "^src/host/(file|direct)-device" },
    },
    ...layers.slice(0, -1).map((layer, index) => ({
      name: `${layer}-imports-only-earlier-layers`,
      severity: "error",
      from: { path: `^src/${layer}/` },
      to: { path: `^src/(${layers.slice(index + 1).join("|")})/` },
    })),
  ],
  options: {
    doNotFollow: { path: "node_modules" },
    tsConfig: { fileName: "tsconfig.json" },
    tsPreCompilationDeps: true,
  },
};
