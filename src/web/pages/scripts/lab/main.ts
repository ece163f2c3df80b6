/** The script of the lab's page. Whatever uses the machine takes its turn through `act`. */

import { openLab } from "#lab/lab";
import { parseLesson } from "#lab/lesson";
import type { Frame, Lesson, Outcome } from "../../../lab/data.js";
import { byId, count, element } from "../dom.js";
import { DiskView } from "./disk-view.js";
import { drawFrame } from "./frame-view.js";
import { LessonView } from "./lesson-view.js";
import { fragmentOf, linesIn } from "./link.js";
import { Stepper } from "./stepper.js";
import { Terminal } from "./terminal.js";

/** How long the commands of a link may take, and those of a lesson's step or of a replay. */
const LINK_MS = 4000;
const LIST_MS = 20_000;
const LARGEST_LESSON = 64 * 1024;
const INVITATION = "Type a command, or start a lesson. Then step through what the filesystem did.";
const ROOT_BLOCK = 1;
/** The power cannot be cut during these. */
const REMOUNTS = /(^|[;&])\s*(crash|flip|fsck)\b/;
const RACE = '"write shared 100 at 0" "write shared 100 at 100"';

const lab = await openLab();
const lessons: Lesson[] = JSON.parse(byId("lessons")?.textContent ?? "[]").map(parseLesson);
const lessonList = byId<HTMLSelectElement>("lesson-list");
const cutAfter = byId<HTMLInputElement>("cut-after");

/** The image that the session began with, if any, and its commands since. */
let image: Blob | undefined;
let lines: string[] = [];
let hasUnsavedImage = false;
/** For each command, the line that a power cut runs again, after how many earlier ones. */
const replays = new WeakMap<Outcome, { line: string; earlier: number; writes: number }>();
let shown: Outcome | undefined;
let turn: Promise<unknown> = Promise.resolve();

function say(message: string): void {
  byId("message").textContent = message;
}

/** Runs `action` once those before it have ended. A failure becomes a message. */
function act<T>(action: () => Promise<T>): Promise<T | undefined> {
  document.body.ariaBusy = "true";
  const mine = turn
    .then(action)
    .catch((error: Error) => void say(error.message))
    .finally(() => {
      if (turn === mine) document.body.ariaBusy = "false";
    });
  turn = mine;
  return mine;
}

/** As `act`, and then draws what the action has left, even if it failed part way. */
function change(action: () => Promise<unknown>): void {
  act(async () => {
    say("");
    await action().catch((error: Error) => say(error.message));
    terminal.showDirectory(lab.directory);
    terminal.scrollToEnd();
    const { hits, misses, writes } = lab.totals;
    byId("totals").textContent =
      `In all: ${count(hits)} hits, ${count(misses)} misses, ${count(writes)} writes.`;
    await disk.refresh().finally(() => stepper.showLatest());
    const inode = shown?.frame(shown.steps - 1).inode?.number;
    await disk.decode(inode ?? disk.picked ?? ROOT_BLOCK, false);
  });
}

async function run(line: string): Promise<Outcome> {
  const { directory } = lab;
  const outcome = await lab.run(line);
  if (!REMOUNTS.test(line))
    replays.set(outcome, { line, earlier: lines.length, writes: outcome.counts.writes });
  lines.push(line);
  hasUnsavedImage = image !== undefined;
  terminal.print(directory, outcome);
  stepper.add(outcome);
  return outcome;
}

/** Unlike a line that is replayed, it may count towards the lesson's step. */
const runAsTyped = async (line: string) => lesson.notice(await run(line));

/** The machine bounds the work of each command, and this bounds that of the list. */
async function runAll(
  list: string[],
  limitMs: number,
  runOne: (line: string) => unknown = run,
): Promise<void> {
  const deadline = performance.now() + limitMs;
  for (const [done, line] of list.entries()) {
    if (performance.now() > deadline)
      throw new Error(
        `That is too much work: it was stopped after ${done} of its ${list.length} commands.`,
      );
    await runOne(line);
  }
}

/** Begins a session on an image, or on an empty volume. A refused image changes nothing. */
async function restart(from?: Blob, { keepsLesson = false } = {}): Promise<void> {
  await (from ? lab.load(from) : lab.reset());
  if (lines.length > 0) say("This is a new volume. ↑ at the prompt brings back your commands.");
  [image, lines, hasUnsavedImage, disk.picked] = [from, [], false, undefined];
  terminal.clear();
  if (!keepsLesson) lesson.close();
  stepper.clear();
  stepper.add(await lab.run(""));
}

/** Typed commands stay in the prompt's history, but changes to an image would be gone. */
const mayDiscard = () =>
  !hasUnsavedImage || confirm("Your changes to the image are not downloaded. Discard them?");

function showFrame(frame: Frame, outcome: Outcome): void {
  const replay = replays.get(outcome);
  drawFrame(outcome.line ? frame : { ...frame, sentence: INVITATION }, disk.blockSize, pick);
  disk.follow(frame);
  shown = outcome;
  byId("cut-when").hidden = cutAfter.disabled = !replay?.writes;
  byId("cut").textContent = replay?.writes ? "Cut the power" : "Cut the power now";
  if (!replay?.writes) return;
  cutAfter.max = `${replay.writes}`;
  if (replay.line === outcome.line) cutAfter.value = `${frame.counts.writes}`;
  byId("cut-of").textContent = `of ${replay.writes}`;
}

async function cutPower(): Promise<unknown> {
  const replay = shown && replays.get(shown);
  if (!replay?.writes) return run("crash");
  const [earlier, after] = [lines.slice(0, replay.earlier), cutAfter.valueAsNumber];
  const later = lines.length - replay.earlier - 1;
  await restart(image, { keepsLesson: true });
  await runAll(earlier, LIST_MS);
  const { line } = replay;
  const command = /;|&&/.test(line) ? `'${line.replaceAll("'", "'\\''")}'` : line;
  if (later > 0)
    say(
      `Time went back to "${line}", so the ${later} later commands are undone. ↑ brings them back.`,
    );
  return replays.set(await run(`crash after ${after} ${command}`), replay);
}

async function startLesson(chosen: Lesson | undefined): Promise<void> {
  if (!chosen || !mayDiscard()) return;
  await restart();
  byId("welcome").hidden = true;
  lesson.begin(chosen);
}

function listLessons(chosen: number): void {
  const options = lessons.map(({ title }, at) => element("option", {}, `${at + 1}. ${title}`));
  lessonList.replaceChildren(...options);
  lessonList.selectedIndex = chosen;
  lessonList.hidden = byId("begin").hidden = lessons.length === 0;
}

/** A small file with no zero byte is a lesson, since every image has some. */
async function openFile(file: File): Promise<void> {
  const text = file.size <= LARGEST_LESSON ? await file.text() : "\0";
  try {
    if (!text.includes("\0")) {
      if (/\.img$/i.test(file.name)) throw new Error("it is text, not an image");
      listLessons(lessons.push(parseLesson(text)) - 1);
      await startLesson(lessons.at(-1));
    } else if (mayDiscard()) {
      await restart(file);
      say(`Opened a copy of ${file.name}. Try ls.`);
    }
  } catch (error) {
    throw new Error(`${file.name} was not opened: ${(error as Error).message}`);
  }
}

async function followLink(): Promise<void> {
  if (!location.hash) return;
  const list = linesIn(location.hash);
  if (!mayDiscard()) return;
  await restart();
  await runAll(list, LINK_MS);
}

async function share(): Promise<void> {
  if (!lab.history) throw new Error("A link cannot hold an image. Download the volume instead.");
  history.replaceState(null, "", fragmentOf(lab.history));
  say("The address bar now holds a link that runs this session's commands.");
  try {
    await navigator.clipboard.writeText(location.href);
    byId("message").append(" It has been copied.");
  } catch {
    byId("message").append(" Copy it from there.");
  }
}

async function download(): Promise<void> {
  // Exporting would commit anyway. As a command, that is seen, and a replay repeats it.
  await run("sync");
  const href = URL.createObjectURL(await lab.exportImage());
  element("a", { href, download: "lab.img" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  hasUnsavedImage = false;
  say("To use the volume on Linux, run: pintosfs mount lab.img DIRECTORY");
}

function onSubmit(id: string, action: () => Promise<unknown>): void {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    change(action);
  };
}

const type = (line: string) => change(() => runAsTyped(line));
const pick = (block: number) => void act(() => disk.decode(block, true));
const terminal = new Terminal(type, async (line) => (await act(() => lab.complete(line))) ?? []);
const disk = new DiskView(lab, pick);
const stepper = new Stepper(showFrame);
const lesson = new LessonView(
  lab,
  (linesLeft) => change(() => runAll(linesLeft(), LIST_MS, runAsTyped)),
  () => terminal.focus(),
);

for (const button of byId("welcome").querySelectorAll("button"))
  button.onclick = () => type(button.textContent);
onSubmit("cut-form", cutPower);
onSubmit("race-form", async () => {
  const latest = lines.map((line) => /^race\s+(?:seed\s+\d+\s+)?(.+)/.exec(line)?.[1]);
  // Threads wait for each other only where one of them waits for the disk.
  if (!latest.some(Boolean)) await run("cold");
  return run(
    `race seed ${byId<HTMLInputElement>("seed").value} ${latest.findLast(Boolean) ?? RACE}`,
  );
});
byId("flip").onclick = () =>
  change(async () => {
    const { status } = await run(`flip ${disk.picked}`);
    if (!status) say("Now read what the block belongs to, or type fsck. Then press Repair.");
  });
byId("repair").onclick = () => type("fsck --repair");
byId("begin").onclick = () => change(() => startLesson(lessons[lessonList.selectedIndex]));
byId("reset").onclick = () =>
  change(async () => {
    if (!mayDiscard()) return;
    await restart();
    history.replaceState(null, "", location.href.split("#")[0]);
    byId("welcome").hidden = false;
    terminal.focus();
  });
byId("share").onclick = () => act(share);
byId("download").onclick = () => change(download);

const chooser = byId<HTMLInputElement>("chooser");
const openFirst = (files?: FileList | null) => {
  const file = files?.[0];
  if (file) change(() => openFile(file));
};
byId("open").onclick = () => chooser.click();
chooser.onchange = () => {
  openFirst(chooser.files);
  chooser.value = "";
};
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  openFirst(event.dataTransfer?.files);
});
addEventListener("hashchange", () => change(followLink));

listLessons(0);
terminal.focus();
change(async () => {
  stepper.add(await lab.run(""));
  await followLink();
});
