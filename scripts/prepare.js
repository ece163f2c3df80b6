/**
 * Builds the package when npm installs it from a checkout or a git URL.
 *
 * For a global install from git, npm runs this twice in its clone. The first time is within a
 * second install that wrongly inherits --global: it gives the clone no compiler, and replaces the
 * package's place, dependencies and all, with a link to the clone. So that run takes the link away,
 * and the next one fetches the compiler and puts the dependencies back.
 */
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { join } from "node:path";

const MARK = ".was-linked";
const { npm_execpath: npm, npm_config_global_prefix: prefix = "" } = process.env;
const place = join(prefix, "lib/node_modules/pintosfs");
const env = { ...process.env, npm_config_global: "false", npm_config_location: "project" };
const run = (...args) => execFileSync(process.execPath, args, { stdio: ["ignore", 2, 2], env });
const install = (where, ...flags) =>
  run(npm, "ci", "--ignore-scripts", "--prefix", where, ...flags);

const isNpmsClone = /[/]git-clone[^/]*$/.test(process.cwd());
if (isNpmsClone && fs.existsSync(place) && fs.realpathSync(place) === process.cwd()) {
  fs.unlinkSync(place);
  fs.mkdirSync(place, { recursive: true });
  fs.writeFileSync(MARK, "");
} else {
  if (!fs.existsSync("node_modules/typescript")) install(".", "--include=dev");
  run("node_modules/typescript/bin/tsc");
  run("scripts/bundle.js");
  if (fs.existsSync(MARK)) {
    const manifests = ["package.json", "package-lock.json"];
    for (const name of manifests) fs.copyFileSync(name, join(place, name));
    install(place, "--omit=dev");
    for (const name of manifests) fs.rmSync(join(place, name));
  }
}
