/** The lab's page, opened from disk in Chromium and used as a student would use it. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { after } from "node:test";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { openMemory } from "../../dist/index.js";
import { openLab } from "../../dist/web/lab/lab.js";
import { parseLesson } from "../../dist/web/lab/lesson.js";
import { runOnLibrary, seededCommands } from "../support/lab.js";
import { mountTest, pintosfs, REPOSITORY, run, unmountAfter } from "../support/mounts.js";
import { defer, MIB, noise, randomFor, scratch, test } from "../support/test.js";

const TAG = "<img src=x onerror=alert(1)>";
const LESSONS = join(REPOSITORY, "src/web/lab/lessons");
const linkTo = (lines) => `#run=${encodeURIComponent(lines.join("\n"))}`;

const browser = await chromium.launch({ executablePath: run("which", ["chromium"]).trim() });
after(() => browser.close());

/** The test fails if the page shows a dialog, logs an error or makes a request. */
async function openPage(t, fragment = "", colorScheme = "light") {
  const directory = scratch(t);
  const file = join(directory, "lab.html");
  pintosfs("lab", "-o", file);
  const page = await browser.newPage({ viewport: { width: 1280, height: 720 }, colorScheme });
  page.setDefaultTimeout(20_000);
  const url = `${pathToFileURL(file)}`;
  const surprises = [];
  page.on("dialog", (dialog) => surprises.push(dialog.message()) && dialog.dismiss());
  page.on("pageerror", (error) => surprises.push(error));
  page.on("console", (line) => line.type() === "error" && surprises.push(line.text()));
  page.on("request", (request) => request.url().startsWith(url) || surprises.push(request.url()));
  defer(t, async () => {
    await page.close();
    assert.deepEqual(surprises, []);
  });
  const text = async (selector) => {
    await page.waitForSelector("body[aria-busy=false]");
    return page.locator(selector).last().textContent();
  };
  /** Returns the command's output. */
  const type = async (line) => {
    await page.fill("#line", line);
    await page.keyboard.press("Enter");
    return text("#entries pre");
  };
  const choose = async (name, contents) => {
    if (contents) fs.writeFileSync(join(directory, name), contents);
    await page.setInputFiles("#chooser", join(directory, name));
    return text("#message");
  };
  const download = async () => {
    const [saved] = await Promise.all([page.waitForEvent("download"), page.click("#download")]);
    await saved.saveAs(join(directory, "lab.img"));
    return join(directory, "lab.img");
  };
  await page.goto(url + fragment);
  await text("#now");
  return { page, file, url, directory, text, type, choose, download };
}

function assertFits(page) {
  const sizes = () => [document.documentElement.scrollWidth, document.documentElement.scrollHeight];
  return page.evaluate(sizes).then((found) => assert.deepEqual(found, [1280, 720]));
}

test("every lesson checks a prediction against what the same commands do on Node", async (t) => {
  const { page, text, type } = await openPage(t);
  const names = fs.readdirSync(LESSONS).sort();
  assert.equal(names.length, 6);
  let asked = 0;
  for (const [index, name] of names.entries()) {
    const lab = await openLab();
    await page.selectOption("#lesson-list", { index });
    await page.click("#begin");
    for (const { commands, question } of parseLesson(fs.readFileSync(join(LESSONS, name), "utf8"))
      .steps) {
      const outcomes = [];
      for (const line of commands) outcomes.push(await lab.run(line));
      const answer = question && (await lab.measure(question.measure, outcomes));
      const isRight = question && asked++ % 3 !== 2;
      await text("#lesson");
      if (question) await page.fill("#prediction", `${isRight ? answer : answer + 2}`);
      await assertFits(page);
      // The student types the commands of every other lesson.
      if (index % 2) for (const line of commands) await type(line);
      else if (commands.length > 0) await page.press("#go", "Enter");
      if (question) {
        const verdict = await text("#verdict");
        assert.match(verdict, isRight ? /^✓ Right/ : /^✗ Not quite/, `${name}: ${question.text}`);
        assert.ok(verdict.endsWith(`gave ${answer.toLocaleString("en")}.`), verdict);
      }
      await text("#lesson");
      await page.press("#go", "Enter");
    }
    assert.ok(await page.isHidden("#lesson"), name);
  }
});

mountTest("seeded commands count as on the library, and leave a volume that mounts", async (t) => {
  const { text, type, download } = await openPage(t);
  const library = await openMemory({ profile: "pintos" });
  const numbersIn = async (part) =>
    (await text(part)).replaceAll(",", "").match(/\d+/g).map(Number);
  let totals = [0, 0, 0];
  for (const line of seededCommands(randomFor(t), 40)) {
    await type(line);
    const [hits, misses, , , reads, writes] = await numbersIn("#counts");
    const { counts } = await runOnLibrary(library, line);
    if (counts) assert.deepEqual({ hits, misses, reads, writes }, counts, line);
    totals = [hits, misses, writes].map((more, at) => totals[at] + more);
  }
  assert.ok(totals.every((total) => total > 0));
  assert.deepEqual(await numbersIn("#totals"), totals);
  await type("echo from the page > /proof");

  const image = await download();
  assert.match(pintosfs("fsck", image), /: clean/);
  const directory = scratch(t);
  unmountAfter(t, directory);
  pintosfs("mount", image, directory);
  assert.equal(fs.readFileSync(join(directory, "proof"), "utf8"), "from the page\n");
});

test("markup stays text, in a link, at the prompt, in an image and in a lesson", async (t) => {
  const { page, text, type, choose, download } = await openPage(t, linkTo([`mkdir "${TAG}"`]));
  const assertText = async (selector) => {
    assert.ok((await text(selector)).includes(TAG), selector);
    assert.equal(await page.locator("img").count(), 0);
  };
  await assertText("#entries");
  await type(`cd "${TAG}"`);
  await type(`echo "${TAG}" > "${TAG}"`);
  for (const part of ["#directory", "#file", "#journal", "#block", "#command"])
    await assertText(part);
  await download();
  assert.match(await choose("lab.img"), /^Opened/);
  const drop = (lesson) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([lesson], "lesson.txt"));
    dispatchEvent(new DragEvent("drop", { dataTransfer }));
  };
  await page.evaluate(drop, `# ${TAG}\n${TAG}\n$ ls\nquestion: ${TAG}\nmeasure: hits\n${TAG}`);
  for (const part of ["#lesson", "#lesson-list"]) await assertText(part);
  await choose("lab.img");
  await type("ls");
  await assertText("#entries");
});

test("a bad image, lesson or link gets a message, and the page goes on", async (t) => {
  const { page, url, directory, text, type, choose, download } = await openPage(t);
  await type("echo kept > note");
  const image = fs.readFileSync(await download());
  fs.writeFileSync(join(directory, "huge.img"), image);
  fs.truncateSync(join(directory, "huge.img"), 5000 * MIB);
  const files = {
    "noise.img": noise(MIB),
    "short.img": image.subarray(0, 4096),
    "huge.img": undefined,
    "lesson.txt": "No title",
  };
  for (const [name, contents] of Object.entries(files)) {
    assert.match(await choose(name, contents), new RegExp(`^${name} was not opened: .{10}`));
    assert.equal((await type("cat note")).trim(), "kept");
  }
  const heavy = Array(200).fill("write big 4M by 512");
  const links = [
    ["#run=%E0%A4%A", /malformed/],
    ["#other", /malformed/],
    [linkTo(Array(201).fill("ls")), /too much work for a link/],
    [linkTo(heavy), /too much work: it was stopped/],
  ];
  for (const [fragment, message] of links) {
    await page.goto(url + fragment);
    await page.locator("#message", { hasText: message }).waitFor();
    assert.equal((await type("echo alive")).trim(), "alive");
    assert.equal(await text("#message"), "");
  }
});

test("a copied link brings back the session", async (t) => {
  const { page, text, type } = await openPage(t);
  for (const line of ["mkdir d", "cd d", "echo '100% é #' > f"]) await type(line);
  await page.click("#share");
  assert.match(await text("#message"), /holds a link/);
  await page.reload();
  assert.equal(await text("#directory"), "/d $");
  assert.equal((await type("cat f")).trim(), "100% é #");
});

test("the keyboard alone types, steps, decodes and breaks, and is never trapped", async (t) => {
  const { page, text } = await openPage(t);
  const focused = () => page.evaluate(() => document.activeElement.id);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key).then(() => text("#now"));
  };
  const tabTo = async (id) => {
    for (let presses = 0; (await focused()) !== id; presses++) {
      assert.ok(presses < 80, `Tab never reaches ${id}`);
      await page.keyboard.press("Tab");
    }
  };
  const enter = (line) => page.keyboard.insertText(line).then(() => press("Enter"));
  await enter("echo hello > note");
  await page.keyboard.type("cat no");
  await press("Tab");
  assert.match(await page.inputValue("#line"), /^cat note ?$/);
  await press("Enter", "ArrowUp", "ArrowUp");
  assert.equal(await page.inputValue("#line"), "echo hello > note");
  await press("Tab", "Tab", "Tab");
  assert.notEqual(await focused(), "line");
  await tabTo("line");
  await enter("sync");

  const [, steps] = /of (\d+)/.exec(await text("#place"));
  const last = await text("#now");
  await press("PageUp");
  assert.equal(await text("#place"), `Step ${steps - 1} of ${steps}`);
  await tabTo("position");
  await press("Home");
  assert.notEqual(await text("#now"), last);
  await tabTo("map");
  const decoded = await text("#block h2");
  await press("ArrowRight");
  assert.notEqual(await text("#block h2"), decoded);

  // The first write of a commit keeps nothing, and its last keeps all.
  const [, writes] = /of (\d+)/.exec(await text("#cut-of"));
  for (const [write, kept] of [
    [1, false],
    [writes, true],
  ]) {
    await tabTo("cut-after");
    await enter(`${write}`);
    assert.match(await text("#entries b"), new RegExp(`crash after ${write} sync`));
    await tabTo("line");
    await enter("ls");
    assert.equal((await text("#entries pre")).includes("note"), kept);
    await tabTo("command");
    await press("ArrowUp");
  }
  await tabTo("race");
  await press("Enter");
  assert.match(await text("#file"), /^Threads/);
});

test("a flipped bit fails a read, and the repair leaves a clean volume", async (t) => {
  const { page, text, type } = await openPage(t, linkTo(["write f 2K", "sync", "stat f"]));
  await page.locator("#file .link").last().click();
  assert.match(await text("#block h2"), /data of \/f/);
  await page.click("#flip");
  assert.match(await type("read f"), /Input\/output error|checksum/);
  await page.click("#repair");
  assert.match(await type("fsck"), /clean/);
});

for (const scheme of ["light", "dark"]) {
  test(`the page is under 1 MB, and fits 1280×720 (${scheme})`, async (t) => {
    const { page, file, text, type } = await openPage(t, "", scheme);
    assert.ok(fs.statSync(file).size < 1_000_000);
    await assertFits(page);
    for (const line of ["help", `write ${"n".repeat(200)} 300K at 1M`, "sync"]) {
      await type(line);
      await assertFits(page);
    }
    await type("write sparse 1K at 10K");
    assert.match(await text("#file"), /file block 0–19: a hole.*file block 20–21 → block/);
    const paper = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    assert.equal(paper === "rgb(255, 255, 255)", scheme === "light");
  });
}

test("the page says when a student's own command, or a cut, has changed the story", async (t) => {
  const { page, text, type } = await openPage(t);
  await page.click("#begin");
  await type("mkdir mine");
  while ((await page.locator("#prediction").count()) === 0) {
    await page.click("#go");
    await text("#now");
  }
  await page.fill("#prediction", "-1");
  await page.click("#go");
  assert.match(await text("#lesson-text"), /You also ran "mkdir mine"/);

  for (const line of ["echo a > one", "sync", "ls"]) await type(line);
  await page.focus("#command");
  await page.keyboard.press("ArrowUp");
  await page.click("#cut");
  assert.match(await text("#message"), /Time went back to "sync"/);
});

test("the map shows a snapshot's blocks, and its name stays text", async (t) => {
  const { page, text, type } = await openPage(t);
  await type(`write a 2K; write b 2K; write c 2K; snapshot create "${TAG}"`);
  const [held] = /\d+/.exec(await type("ls -i b"));
  await type("echo more >> a; rm b; cold");
  assert.match(await text("#legend"), /held.*corner: shared with a snapshot/);
  assert.match(await text("#legend"), /saved copy/);
  assert.equal(await type(`diff "${TAG}"`), "M  /a\nD  /b\n");
  await page.fill("#number", held);
  await page.waitForSelector("#block :text('The live volume has freed it')");
  assert.ok((await text("#block")).includes(`inode of /.snapshots/${TAG}/b`));
  await assertFits(page);
  assert.equal(await type(`snapshot restore "${TAG}"; ls`), "a\nb\nc\n");
  assert.doesNotMatch(await text("#legend"), /held/);
});
