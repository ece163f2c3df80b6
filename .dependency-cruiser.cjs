/** Each layer imports only from those before it. */
const layers = [
  ..."threads device encoding foreign format journal snapshots cache core api tools".split(" "),
  ..."host node fuse daemon web cli".split(" "),
];
/** These run in a browser too. biome.json keeps Node's globals from the same folders. */
const portable = `^src/(${layers.slice(0, layers.indexOf("host")).join("|")})/`;

module.exports = {
  forbidden: [
    { name: "no-cycles", severity: "error", from: {}, to: { circular: true } },
    {
      name: "only-the-gate-makes-a-device-of-an-image",
      severity: "error",
      from: { pathNot: "^src/host/image/" },
      to: { path: "^src/host/image/(file|direct)-device" },
    },
    {
      name: "portable-layers-import-nothing-of-node",
      severity: "error",
      from: { path: portable },
      to: { pathNot: ["^src/", "(^|/)node_modules/(fflate|minimatch)/", "^fflate/browser$"] },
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
