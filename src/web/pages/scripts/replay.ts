/** The script of the `trace --html` page. */
import type { Step, TracedOperation } from "../../../tools/trace/events.js";
import type { ReplayData } from "../data.js";
import { byId, type Child, count, element, readPageData, span } from "./dom.js";
import { blocksIn, ReplayState } from "./replay-state.js";
import { drawBlockMap, indexAt, layOutBlocks, type MapView } from "./views/block-map.js";
import { drawClock } from "./views/clock.js";
import { colourOf, drawLegend, kindIn, swatch } from "./views/kinds.js";

const SLOTS_SHOWN = 64;
const LOG_PLACES_SHOWN = 96;
const LINES_AROUND = 60;
const PLAY_MS = 450;
const SAYS: Record<Step["kind"], string> = {
  hit: "is in the cache: a hit",
  miss: "was not in the cache: a miss",
  fetch: "is fetched ahead of need",
  spare: "was used again, so the hand spares it once",
  evict: "is the victim, and leaves the cache",
  clean: "has been written back, and is clean",
  drop: "is no longer needed, and leaves the cache",
  read: "is read from the disk",
  write: "is written to the disk",
  flush: "The disk makes its writes durable.",
  commit: "The commit is durable: these changes will survive a power cut.",
  checkpoint: "Every copy has gone home, and the log is empty again.",
};

const data = await readPageData<ReplayData>();
const { name, volume, start, capacity } = data;
const operations = data.operations
  .filter(({ steps }) => steps.length > 0)
  .sort((a, b) => a.steps[0]!.order - b.steps[0]!.order);
/** Each has its operation's number, and its place in that operation. */
const steps = operations
  .flatMap((operation, number) =>
    operation.steps.map((step, place) => Object.assign(step, { number, place })),
  )
  .sort((a, b) => a.order - b.order);
const titleOf = ({ name: verb, path, error }: TracedOperation) =>
  [verb, path, error && `(${error})`].filter(Boolean).join(" ");
const accessOf = (step: Step) => ("slot" in step && step.access) || "read";
const showStep = (step: Step) => show(indexAt(steps, step.order, (other) => other.order));
const showOperation = (operation?: TracedOperation) => operation && showStep(operation.steps[0]!);

let state = new ReplayState(start, volume.logStart);
let player: number | undefined;
const map = layOutBlocks(data);
const view: MapView = { largestCell: 16, chosen: [], onPick: showNextUse };
const drawMap = () => drawBlockMap(byId("map"), map, view);
const slider = byId<HTMLInputElement>("position");

function drawCache(step: Step | undefined): void {
  const { slots, hand, lastSlot } = state;
  const size = Math.min(capacity, SLOTS_SHOWN);
  const first = lastSlot - (lastSlot % size);
  const current = step && "slot" in step ? step.slot : undefined;
  drawClock(byId("clock"), { slots, first, size, hand, current });
  const part = capacity > size ? `Slots ${span(first, size)} of ${count(capacity)}. ` : "";
  byId("clock-note").textContent = `${part}The hand is at slot ${hand}.`;
}

/** The latest places of the log, and a bar for all of it. */
function drawLog(): void {
  const { committed, written, logged } = state;
  const from = Math.max(0, written - LOG_PLACES_SHOWN);
  const cells = Array.from({ length: written - from }, (_, index) => {
    const label = logged[from + index] ?? "";
    const isRecord = label === "log: commit record";
    const className = from + index < committed ? "" : "pending";
    const cell = element("span", { title: label, className }, isRecord ? "C" : "");
    cell.style.background = colourOf(isRecord ? "superblock" : kindIn(label), "log");
    return cell;
  });
  byId("log").replaceChildren(...cells);
  Object.assign(byId("log-bar"), { max: volume.logBlocks, value: written });
  byId("log-note").textContent =
    `${count(committed)} of ${count(volume.logBlocks)} blocks are committed, and ` +
    `${count(written - committed)} more are written.`;
}

/** Only the lines near the chosen one exist, so that a long trace stays quick. */
function fillAround<T>(
  list: HTMLElement,
  items: T[],
  chosen: number,
  render: (item: T) => Child[],
  pick: (item: T) => void,
): void {
  const from = Math.max(0, chosen - LINES_AROUND);
  const hadFocus = list.contains(document.activeElement);
  const lines = items.slice(from, chosen + LINES_AROUND).map((item, index) => {
    const className = from + index === chosen ? "chosen" : "";
    const onclick = () => pick(item);
    const button = element("button", { type: "button", className, onclick }, ...render(item));
    return element("li", {}, button);
  });
  list.replaceChildren(...lines);
  const line = lines[chosen - from]!;
  list.scrollTop = line.offsetTop - list.clientHeight / 2;
  if (hadFocus) line.querySelector("button")!.focus({ preventScroll: true });
}

function stepLine(step: Step): Child[] {
  const { kind } = step;
  const word = element("b", { className: kind }, kind.replace(/^(read|write)$/, "disk $&"));
  if (!("block" in step)) return [word];
  const note = accessOf(step) === "read" ? "" : ", changed";
  const text = `${span(step.block, blocksIn(step))} ${step.label}${note}`;
  return [word, swatch(kindIn(step.label)), text];
}

function explain(step: Step): string {
  if (!("block" in step)) return SAYS[step.kind];
  const isNew = step.kind === "miss" && accessOf(step) === "overwrite";
  const says = isNew
    ? "gets a slot, and needs no read, since all of it is written"
    : SAYS[step.kind];
  const note = accessOf(step) === "update" ? " It is changed." : "";
  return `Block ${span(step.block, blocksIn(step))} (${step.label}) ${says}.${note}`;
}

function show(position: number): void {
  const at = Math.max(0, Math.min(steps.length - 1, position));
  if (at < state.stepsDone - 1) state = new ReplayState(start, volume.logStart);
  for (const next of steps.slice(state.stepsDone, at + 1)) state.apply(next);
  const step = steps[at];
  drawCache(step);
  drawLog();
  if (step) {
    const operation = operations[step.number]!;
    const { hit, miss, read, write, commit } = state.totals;
    byId("operation").textContent = titleOf(operation);
    byId("says").textContent = explain(step);
    byId("totals").textContent =
      `Step ${count(at + 1)} of ${count(steps.length)}. So far: ${count(hit)} hits, ` +
      `${count(miss)} misses, ${count(read)} disk reads, ${count(write)} disk writes, ` +
      `${count(commit)} commits.`;
    slider.value = `${at}`;
    const operationLine = (item: TracedOperation) => [titleOf(item)];
    fillAround(byId("operations"), operations, step.number, operationLine, showOperation);
    fillAround(byId("steps"), operation.steps, step.place, stepLine, showStep);
    view.chosen = operation.steps
      .filter((other) => "block" in other)
      .map((other) => [other.block, blocksIn(other)]);
    view.cursor = "block" in step ? step.block : undefined;
  }
  drawMap();
}

/** Goes round at the end. */
function showNextUse(block: number): void {
  const uses = (step: Step) =>
    "block" in step && step.block <= block && block < step.block + blocksIn(step);
  const later = steps.findIndex((step, at) => at >= state.stepsDone && uses(step));
  const found = later >= 0 ? later : steps.findIndex(uses);
  if (found >= 0) show(found);
}

function play(): void {
  const advance = () => (state.stepsDone < steps.length ? moves.next() : play());
  clearInterval(player);
  player = player ? undefined : setInterval(advance, PLAY_MS);
  byId("play").textContent = player ? "Pause" : "Play";
}

function moveByOperations(distance: number): void {
  const step = steps[state.stepsDone - 1];
  if (step) showOperation(operations[step.number + distance]);
}

const moves = {
  back: () => show(state.stepsDone - 2),
  next: () => show(state.stepsDone),
  earlier: () => moveByOperations(-1),
  later: () => moveByOperations(1),
  play,
};
const KEYS: Record<string, () => void> = {
  ArrowLeft: moves.back,
  ArrowRight: moves.next,
  ArrowUp: moves.earlier,
  ArrowDown: moves.later,
  Home: () => show(0),
  End: () => show(steps.length),
  p: play,
};
for (const [id, move] of Object.entries(moves)) byId(id).onclick = move;
addEventListener("keydown", (event) => {
  const move = KEYS[event.key];
  if (!move || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  move();
});
addEventListener("resize", drawMap);
slider.max = `${steps.length - 1}`;
slider.oninput = () => show(slider.valueAsNumber);
document.title = `${name} · pintosfs trace`;
byId("title").textContent = name;
byId("scale").textContent =
  "As they were at the end. This operation's are lit. Click one for its next step.";
drawLegend(byId("legend"), data, false);
show(0);
