import assert from "node:assert/strict";
import fs from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { buildProgram } from "../../dist/cli/program.js";
import { BIN, mountTest, pintosfs, REPOSITORY, run, unmountAfter } from "../support/mounts.js";
import { scratch, test } from "../support/test.js";

const read = (path) => fs.readFileSync(join(REPOSITORY, path), "utf8");

/** In what a page quotes, `...` stands for anything. */
function assertQuoted(output, quote) {
  const literal = (text) => text.replace(/[^\w\s]/g, "\\$&");
  const parts = quote.split("...").map((part) => literal(part.replace(/^\n/, "")));
  assert.match(output, new RegExp(`^${parts.join(".*")}$`, "s"));
}

function workshop(t, mountPoint) {
  const cwd = scratch(t);
  fs.symlinkSync(BIN, join(cwd, "pintosfs"));
  unmountAfter(t, join(cwd, mountPoint));
  const env = { ...process.env, PATH: `${cwd}:${process.env.PATH}` };
  return { cwd, bash: (script) => run("bash", ["-ec", `exec 2>&1\n${script}`], { cwd, env }) };
}

mountTest("every command of the tour runs as written, and prints what the tour says", (t) => {
  const { cwd, bash } = workshop(t, "lab");
  const blocks = [...read("docs/tour.md").matchAll(/```sh\n(.*?)```\n(?:```text\n(.*?)```)?/gs)];
  // That one is for a second terminal, and runs until the unmount.
  const script = blocks.map(([, block]) => block.replace(/--watch$/m, "--watch > watched 2>&1 &"));
  const output = bash(`${script.join("echo ====\n")}wait`);
  const outputs = output.split("====\n");
  for (const [index, [, , quote]] of blocks.entries())
    if (quote) assertQuoted(outputs[index], quote);
  for (const promised of [
    /doubly indirect block/,
    /needs recovery/,
    /fails its checksum by one bit/,
  ])
    assert.match(output, promised);
  assert.match(fs.readFileSync(join(cwd, "watched"), "utf8"), /of 64 slots used/);
});

mountTest("the manual of snapshots prints what it says", (t) => {
  const [, session] = /```console\n(.*?)```/s.exec(read("docs/snapshots.md"));
  const commands = session.match(/(?<=^\$ ).*\n/gm).join("");
  assertQuoted(workshop(t, "mnt").bash(commands), session.replace(/^\$ .*\n/gm, ""));
});

mountTest("the README's trace is a real one", (t) => {
  const [, session] = /```console\n(.*?)```/s.exec(read("README.md"));
  const commands = session.match(/(?<=^\$ ).*\n/gm).join("");
  assertQuoted(workshop(t, "lab").bash(commands), session.replace(/^\$ .*\n/gm, ""));
});

test("the design's table leads from every requirement to a test that bears its name", () => {
  const design = read("docs/design.md");
  for (const [letter, count] of Object.entries({ C: 5, F: 4, D: 6, S: 3, T: 3 })) {
    for (let index = 1; index <= count; index++) {
      const id = `${letter}${index}`;
      const files = design
        .match(new RegExp(`^\\| ${id} .*`, "m"))?.[0]
        .match(/test\/[\w/-]+\.test\.js/g);
      assert.ok(files, id);
      for (const file of files)
        assert.match(read(file), new RegExp(`["\`]${id}: `), `${id} in ${file}`);
    }
  }
});

test("help has examples, and the man page and the completion know every command and flag", () => {
  assert.equal(pintosfs("--version").trim(), JSON.parse(read("package.json")).version);
  const manual = read("docs/pintosfs.1").replaceAll("\\-", "-");
  const complete = (...words) => {
    const script =
      'source "$0"; COMP_WORDS=(pintosfs "$@"); COMP_CWORD=$#; _pintosfs; declare -p COMPREPLY';
    const said = run("bash", ["-c", script, join(REPOSITORY, "scripts/completion.bash"), ...words]);
    return [...said.matchAll(/="(.*?)"/g)].map(([, word]) => word);
  };
  for (const command of buildProgram().commands) {
    const name = command.name();
    assert.match(pintosfs(name, "--help"), new RegExp(`Examples:\n {2}pintosfs ${name} `));
    assert.ok(manual.includes(`.SS ${name}`) && complete("").includes(name), name);
    for (const { long, short } of command.options.filter((option) => !option.hidden)) {
      assert.ok(
        manual.includes(long ?? short) && complete(name, "-").includes(long ?? short),
        `${name} ${long}`,
      );
    }
  }
  assert.deepEqual(complete("mkfs", "--profile", "p"), ["pintos"]);
  assert.deepEqual(complete("snapshot", ""), ["create", "list", "restore", "delete"]);
  assert.deepEqual(complete("snapshot", "list", "--j"), ["--json"]);
});

mountTest("each of the manual's ways to back up a mounted image keeps its files", (t) => {
  const { bash } = workshop(t, "mnt");
  const [section] = /^## Backing up.*?^## /ms.exec(read("docs/safety.md"));
  bash("pintosfs mkfs disk.img 16M; mkdir mnt; pintosfs mount disk.img mnt");
  bash(`echo kept > mnt/file\n${section.match(/^ {4}.*\n/gm).join("")}`);
  assert.equal(bash("pintosfs cat restored.img:/file backup.img:/file"), "kept\nkept\n");
  assert.equal(bash("cat backup/file"), "kept\n");
});

const FOLDERS = fs.readdirSync(join(REPOSITORY, "src")).filter((name) => !name.includes("."));

test("the design's table lists the folders of src, in the linter's order", () => {
  const [table] = /^\| folder \|.*?\n\n/ms.exec(read("docs/design.md"));
  const listed = table.match(/(?<=^\| `)\w+/gm);
  assert.deepEqual(listed.toSorted(), FOLDERS.toSorted());
  const { forbidden } = createRequire(import.meta.url)("../../.dependency-cruiser.cjs");
  const linted = forbidden.flatMap(({ name }) => name.match(/^\w+(?=-imports-only-earlier)/) ?? []);
  // The last layer may import from all others, so it has no rule.
  assert.deepEqual(listed.slice(0, -1), linted);
});

test("each path in the project that the docs name exists", () => {
  const pages = fs.readdirSync(join(REPOSITORY, "docs")).filter((name) => name.endsWith(".md"));
  const text = ["README.md", ...pages.map((name) => `docs/${name}`)].map(read).join("\n");
  const tops = ["src", "test", "scripts", "bench", ...FOLDERS].join("|");
  const paths = text.match(new RegExp(`(?<=[\` ]|\\(\\.\\./)(${tops})/[\\w/.-]*\\w`, "g"));
  assert.ok(paths.includes("cache/clock.ts"));
  const exists = (path) => ["", "src"].some((top) => fs.existsSync(join(REPOSITORY, top, path)));
  const missing = paths.filter((path) => !exists(path));
  assert.deepEqual(missing, []);
});
