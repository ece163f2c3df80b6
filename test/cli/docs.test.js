import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { buildProgram } from "../../dist/cli/program.js";
import { BIN, mountTest, pintosfs, REPOSITORY, run, unmountAfter } from "../support/mounts.js";
import { scratch, test } from "../support/test.js";

const read = (path) => fs.readFileSync(join(REPOSITORY, path), "utf8");

mountTest("every command of the tour runs as written", (t) => {
  const cwd = scratch(t);
  fs.symlinkSync(BIN, join(cwd, "pintosfs"));
  unmountAfter(t, join(cwd, "lab"));
  const blocks = [...read("docs/tour.md").matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block);
  // That one is for a second terminal, and runs until the unmount.
  const script = blocks
    .map((block) => block.replace(/--watch$/m, "--watch > watched 2>&1 &"))
    .join("");
  const output = run("bash", ["-e", "-c", `${script}wait`], {
    cwd,
    env: { ...process.env, PATH: `${cwd}:${process.env.PATH}` },
  });
  for (const promised of [
    /doubly indirect block/,
    /needs recovery/,
    /fails its checksum/,
    /moved \/\w+ to \/lost\+found/,
  ])
    assert.match(output, promised);
  assert.match(fs.readFileSync(join(cwd, "watched"), "utf8"), /of 64 slots used/);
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
});
