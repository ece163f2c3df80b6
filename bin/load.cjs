/** Runs a bundle that scripts/bundle.js made. Another version of Node ignores the bytecode. */
const { readFileSync } = require("node:fs");
const { pathToFileURL } = require("node:url");
const { Script } = require("node:vm");

module.exports = (name) => {
  const filename = `${__dirname}/../dist/cli/${name}.bundle`;
  const cachedData = readFileSync(`${filename}.cache`);
  const script = new Script(readFileSync(filename, "utf8"), { filename, cachedData });
  const bundle = { exports: {} };
  script.runInThisContext()(bundle, require, pathToFileURL(filename));
  return bundle.exports;
};
