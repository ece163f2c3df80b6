import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { openLab } from "../../dist/web/lab/lab.js";
import { parseLesson } from "../../dist/web/lab/lesson.js";
import { assertRefused, mounted, mountTest, REPOSITORY, tryPintosfs } from "../support/mounts.js";
import { scratch, test } from "../support/test.js";

const read = (...path) => fs.readFileSync(join(REPOSITORY, ...path), "utf8");
const LESSONS = "src/web/lab/lessons";

/** What a student works out from each lesson's text, question by question. */
const REASONED = {
  "1-cache.txt": [16 + 2, 100, 80 + 2 - 64, 80],
  "2-coalescing.txt": [0, 4 + 1 + 2, 0, 2],
  "3-growth.txt": [0, 85 + 1 + 1, 3, 3],
  "4-directories.txt": [4, 14, 14 - 10 - 1],
  "5-threads.txt": [3, 1 + 2 * 2, 512 + "left\nright\n".length],
  "6-crash.txt": [1, 1, 2],
};

async function answersTo(text) {
  const lab = await openLab();
  const answers = [];
  for (const { commands, question } of parseLesson(text).steps) {
    const outcomes = [];
    for (const line of commands) outcomes.push(await lab.run(line));
    for (const { line, status, output } of outcomes) assert.equal(status, 0, `${line}: ${output}`);
    if (question) answers.push(await lab.measure(question.measure, outcomes));
  }
  return answers;
}

for (const name of fs.readdirSync(join(REPOSITORY, LESSONS))) {
  test(`the run of ${name} gives the numbers that its text leads to`, async () => {
    assert.deepEqual(await answersTo(read(LESSONS, name)), REASONED[name]);
  });
}

test("the answers on two threads do not depend on the seed", async () => {
  const name = "5-threads.txt";
  for (const seed of [2, 3, 4, 5]) {
    const text = read(LESSONS, name).replaceAll("seed 1", `seed ${seed}`);
    assert.deepEqual(await answersTo(text), REASONED[name], `seed ${seed}`);
  }
});

test("the manual's lesson, its measures and its sessions work as it says", async () => {
  const manual = read("docs/lab.md");
  assert.deepEqual(await answersTo(/```text\n(.*?)```/s.exec(manual)[1]), [8]);
  const [table] = /^\| measure \|.*?\n\n/ms.exec(manual);
  const measures = table
    .match(/^\| `.*?` \|/gm)
    .join("")
    .match(/(?<=`)\w[\w -]*/g);
  const steps = measures.map((one) => `$ ls\nquestion: ?\nmeasure: ${one.replace("PATH", "/")}\n`);
  const answers = await answersTo(`# All\n${steps.join("---\n")}`);
  assert.equal(answers.filter(Number.isFinite).length, 15);
  const lab = await openLab();
  let said = "";
  for (const [, session] of manual.matchAll(/```sh\n(.*?)\n```/gs))
    for (const line of session.split("\n")) said += (await lab.run(line)).output;
  assert.match(said, /M {2}\/a\nD {2}\/b\n.*cat: f: Input\/output error.*repaired/s);
});

test("a lesson may have any line ends, a byte-order mark, blank lines and wrapped text", () => {
  const text =
    "\ufeff\n# Title \n\nOne\ntwo.\n\n\nThree.\nQuestion: How\nmany?\nMeasure:  size  a b\n\n" +
    "  $ ls\n\n$ df\nSo.\n-----\n\n---\nEnd.\n---\n";
  for (const end of ["\n", "\r\n", "\r"])
    assert.deepEqual(parseLesson(text.replaceAll("\n", end)), {
      title: "Title",
      steps: [
        {
          text: "One two.\n\nThree.",
          commands: ["ls", "df"],
          question: { text: "How many?", measure: "size a b" },
          explanation: "So.",
        },
        { text: "End.", commands: [], explanation: "" },
      ],
    });
});

test("a mistake in a lesson is refused with its line and the way out", () => {
  const asked = "# T\n$ ls\nquestion: Q\n";
  for (const [text, message] of [
    ["", /^line 1: .*title; write/],
    ["\nText", /^line 2: .*title; write/],
    ["# T\n---\n", /^line 1: .*only a title; add/],
    ["# T\n# U", /^line 2: .*one title; start/],
    ["# T\n$", /^line 2: .*no command.*; write/],
    ["# T\n$ ls\nSo.\n$ ls", /^line 4: .*follows the explanation; start/],
    ["# T\n$ ls\nSo.\nquestion: Q", /^line 4: .*; move the question/],
    ["# T\nmeasure: hits", /^line 2: .*no question; put/],
    ["# T\nquestion: Q\nmeasure: hits", /^line 2: .*no command.*; add/],
    ["# T\n$ ls\nquestion:\nmeasure: hits", /^line 3: .*empty; write/],
    [asked, /^line 3: .*no measure; add/],
    [`${asked}question: R`, /^line 4: .*one question; start/],
    [`${asked}answer: 4`, /^line 4: the run gives the answer; name/],
    [`${asked}measure: constructor`, /^line 4: there is no measure "constructor"; choose.*hits/],
    [`${asked}measure: size`, /^line 4: size needs a path; write/],
    [`${asked}measure: hits 4`, /^line 4: hits takes nothing after it; write/],
  ])
    assert.throws(() => parseLesson(text), { code: "EINVAL", message }, text);
});

test("pintosfs lab adds a teacher's lessons as text, and writes nothing if one is bad", (t) => {
  const cwd = scratch(t);
  const own = "# </script><!-- $& \n$ ls";
  fs.writeFileSync(join(cwd, "own"), own);
  fs.writeFileSync(join(cwd, "bad"), "# T\n$");
  fs.writeFileSync(join(cwd, "wide"), own, "utf16le");
  const lab = (...args) => tryPintosfs(["lab", "--lesson", "own", ...args], { cwd });
  for (const [args, message] of [
    [["--lesson", "bad"], /lesson bad: line 2/],
    [["--lesson", "wide"], /not UTF-8/],
    [["-o", "own"], /the lesson itself/],
  ])
    assertRefused(lab(...args), message);
  assert.deepEqual(fs.readdirSync(cwd).sort(), ["bad", "own", "wide"]);
  assert.equal(lab("--lesson", "own").status, 0);
  const [, json] = /id="lessons">([^<]*)<\/script>/.exec(
    fs.readFileSync(join(cwd, "lab.html"), "utf8"),
  );
  const six = Object.keys(REASONED).map((name) => read(LESSONS, name));
  assert.deepEqual(JSON.parse(json), [...six, own, own]);
});

mountTest("pintosfs lab does not overwrite an image that is in use", (t) => {
  const volume = mounted(t, { size: "4M" });
  assertRefused(tryPintosfs(["lab", "-o", volume.image]), /mounted|in use/);
  volume.finish();
});
