/** Random operands, given both to our `cp` and `mv` and to GNU's on a tree of the host's. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { basename, join } from "node:path";
import { mkfs, openImage } from "../../dist/index.js";
import { copyInProcess } from "../support/copying.js";
import { attempt } from "../support/mounts.js";
import { randomFor, SCALE, scratch, test } from "../support/test.js";

const ROUNDS = 40 * SCALE;
const NAMES = ["a", "b", "c"];
/** Operands start this far down, where no `..` that we generate can lead out of the top. */
const HOME = "1/2/3/4";
/**
 * GNU's `cp` fails to copy a directory twice, as in `cp -a d/e d target`, and fails on a name that
 * it has just removed itself. Ours makes those copies.
 */
const GNU_TRIPS = /will not create hard link|cp: cannot (create hard link|open) .*No such file/;
const COMMANDS = [
  { gnu: ["mv"], isMove: true },
  { gnu: ["mv"], isMove: true },
  { gnu: ["cp", "-a"], flags: { recursive: true } },
  { gnu: ["cp", "-a"], flags: { recursive: true } },
  { gnu: ["cp", "-p"] },
];

/** A list of files, each after its directory. */
function randomTree(random, side) {
  const files = [];
  const fill = (directory, depth) => {
    for (const name of NAMES.filter(() => random.below(5) < 4 - depth)) {
      const path = `${directory}${name}`;
      const others = files.filter(({ kind }) => kind !== "directory");
      const kinds = ["file", "file", "symlink", others.length > 0 ? "link" : "file"];
      const kind = random.below(5) < 3 - depth ? "directory" : random.pick(kinds);
      const to = {
        symlink: () => random.pick([...NAMES, ...NAMES, "none", ".", "a/b", depth ? "../a" : "b/"]),
        link: () => random.pick(others).path,
        file: () => `${side} ${path}`,
      }[kind]?.();
      files.push({ path, kind, to, mode: random.pick([0o700, 0o750, 0o755]) });
      if (kind === "directory") fill(`${path}/`, depth + 1);
    }
  };
  fill("", 0);
  return [...files, { path: "empty", kind: "directory", mode: 0o755 }];
}

function randomPath(random, files, isTarget) {
  const directories = [{ path: "." }, ...files.filter(({ kind }) => kind === "directory")];
  const vacant = [{ path: "empty" }, { path: "empty" }, { path: "new" }];
  const { path } = random.pick(isTarget ? random.pick([files, directories, vacant]) : files);
  const endings = ["/", "/", "/.", "/..", "/new", "/new/", "/a", "/../b", "//"];
  return path + (random.below(isTarget ? 4 : 6) ? "" : random.pick(endings));
}

function plant(system, top, files) {
  const at = (path) => join(top, HOME, path);
  system.mkdirSync(at(""), { recursive: true });
  for (const { path, kind, to, mode } of files) {
    if (kind === "directory") system.mkdirSync(at(path), mode);
    else if (kind === "file") system.writeFileSync(at(path), to, { mode });
    else if (kind === "link") system.linkSync(at(to), at(path));
    else system.symlinkSync(to, at(path));
  }
}

/** Each file's mode and contents, and the first of its names. */
function describe(system, top) {
  const [lines, firstNames] = [[], new Map()];
  const visit = (directory) => {
    for (const name of system.readdirSync(top + directory).sort()) {
      const path = `${directory}/${name}`;
      const stats = system.lstatSync(top + path);
      if (!firstNames.has(stats.ino)) firstNames.set(stats.ino, path);
      const read = stats.isFile() ? system.readFileSync : system.readlinkSync;
      const contents = stats.isDirectory() ? "" : read(top + path, "utf8");
      lines.push(`${path} ${stats.mode.toString(8)} ${firstNames.get(stats.ino)} ${contents}`);
      if (stats.isDirectory()) visit(path);
    }
  };
  visit("");
  return lines;
}

/** A tree in a directory of the host's, or in an image. */
async function newSide(top, kind) {
  if (kind === "host") {
    return { operand: (path) => `${top}/${HOME}/${path}`, use: (action) => action(fs, top) };
  }
  await mkfs(top, { size: "1M", profile: "pintos" });
  const use = async (action) => {
    const volume = await openImage(top);
    try {
      return action(volume.fs, "/");
    } finally {
      await volume.close();
    }
  };
  return { operand: (path) => `${top}:/${HOME}/${path}`, use };
}

/** Plants the trees, runs a command on them, and returns what it said and what it left. */
async function outcome(home, kinds, { trees, sources, target }, command) {
  fs.rmSync(home, { recursive: true, force: true });
  fs.mkdirSync(home);
  const sides = [];
  for (const [index, kind] of kinds.entries()) {
    sides.push(await newSide(join(home, `side${index}`), kind));
    await sides[index].use((system, top) => plant(system, top, trees[index]));
  }
  const operands = [...sources.map(sides[0].operand), sides.at(-1).operand(target)];
  const result = await command(operands);
  const left = [];
  for (const side of sides) left.push(await side.use(describe));
  return { ...result, left };
}

/** Whether a source lies inside its own destination, so that the result depends on the order. */
function isInsideDestination(source, target) {
  const name = basename(source).replace("..", ".");
  const paths = [source, `${target}/${name}`];
  if (!paths.every((path) => fs.existsSync(`${path}/.`))) return false;
  const [from, to] = paths.map((path) => fs.realpathSync.native(path));
  return from.startsWith(`${to}/`);
}

/** GNU's `cp` must be told to replace a link that is in the way, as ours does. */
function gnuCommand([program, ...flags], replacesLinks) {
  if (replacesLinks) flags.push("--remove-destination");
  return (operands) => ({
    overwritesSource: operands
      .slice(0, -1)
      .some((one) => isInsideDestination(one, operands.at(-1))),
    ...attempt(program, [...flags, ...operands], { env: { ...process.env, LC_ALL: "C" } }),
  });
}

const countSameFiles = ({ stderr }) => stderr.split("the same file").length;

for (const [name, kinds] of Object.entries({
  "from the host to an image": ["host", "image"],
  "from an image to the host": ["image", "host"],
  "within an image": ["image"],
  "between two images": ["image", "image"],
})) {
  test(`cp and mv leave the same trees and status as GNU's, ${name}`, async (t) => {
    const random = randomFor(t);
    const home = join(scratch(t), "round");
    const statuses = [0, 0];
    for (let round = 0; round < ROUNDS; round++) {
      const { gnu, flags, isMove } = random.pick(COMMANDS);
      const trees = kinds.map((_, side) => randomTree(random, side));
      const sources = Array.from({ length: random.pick([1, 1, 1, 2, 2, 3]) }, () =>
        randomPath(random, trees[0], false),
      );
      const given = { trees, sources, target: randomPath(random, trees.at(-1), true) };
      const hosts = kinds.map(() => "host");
      const ours = await outcome(home, kinds, given, (operands) =>
        copyInProcess(operands, { ...flags, isMove }),
      );
      let theirs = await outcome(home, hosts, given, gnuCommand(gnu, !isMove));
      // The flag that replaces links also lets a file replace another of its own names.
      const isPlain = countSameFiles(ours) > countSameFiles(theirs);
      if (isPlain) theirs = await outcome(home, hosts, given, gnuCommand(gnu, false));
      const command = [...gnu, ...sources, given.target].join(" ");
      const files = trees.map((tree) => tree.map((file) => Object.values(file).join(" ")));
      const context = [`round ${round}: ${command}`, ...files, theirs.stderr, ours.stderr].join(
        "\n",
      );
      assert.doesNotMatch(ours.stderr, /internal error/, context);
      if (GNU_TRIPS.test(theirs.stderr) || (!isMove && theirs.overwritesSource)) continue;
      assert.equal(ours.status, theirs.status, context);
      // How far a copy into itself gets depends on the order of the host's inodes.
      if (isMove || !(isPlain || /into itself/.test(theirs.stderr)))
        assert.deepEqual(ours.left, theirs.left, context);
      statuses[ours.status]++;
    }
    t.diagnostic(`${statuses[0]} succeeded and ${statuses[1]} failed`);
    assert.ok(Math.min(...statuses) > ROUNDS / 8);
  });
}
