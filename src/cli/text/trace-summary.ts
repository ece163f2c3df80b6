/** A traced operation in brief: each block that it touched, once, with what happened to it. */
import type { CacheStep, DeviceStep, Step, TracedOperation } from "../../tools/trace/events.js";
import { headingOf, MILESTONES } from "./trace.js";

/** Consecutive blocks that have one label and one story. */
interface Run {
  block: number;
  last: number;
  label: string;
  story: string;
}

const WORDS = {
  hit: "hit",
  miss: "miss",
  fetch: "read ahead",
  evict: "evicted",
  drop: "dropped",
  read: "read from disk",
  write: "written to disk",
};

function tell(words: Set<string>, step: CacheStep | DeviceStep, word: string): void {
  const access = "access" in step ? step.access : undefined;
  const isCached = [WORDS.miss, WORDS.fetch, "new"].some((one) => words.has(one));
  if (step.kind === "miss" && access === "overwrite") words.add("new");
  else if (step.kind !== "hit" || !isCached) words.add(word);
  if (access && access !== "read" && !words.has("new")) words.add("changed");
  // A miss and a read ahead both mean a read from the disk.
  if (words.has(WORDS.miss) || words.has(WORDS.fetch)) words.delete(WORDS.read);
}

/** In the order in which the operation first met them. */
function runsOf(steps: Step[]): Run[] {
  const blocks = new Map<number, { label: string; words: Set<string> }>();
  for (const step of steps) {
    if (!("block" in step) || step.kind === "spare" || step.kind === "clean") continue;
    const end = step.block + ("count" in step ? step.count : 1);
    for (let block = step.block; block < end; block++) {
      const words = blocks.get(block)?.words ?? new Set();
      tell(words, step, WORDS[step.kind]);
      blocks.set(block, { label: step.label, words });
    }
  }
  const runs = new Map<number, Run>();
  for (const block of [...blocks.keys()].sort((a, b) => a - b)) {
    const { label, words } = blocks.get(block)!;
    const [story, before] = [[...words].join(", "), runs.get(block - 1)];
    const run =
      before?.label === label && before.story === story
        ? before
        : { block, last: block, label, story };
    run.last = block;
    runs.set(block, run);
  }
  return [...new Set([...blocks.keys()].map((block) => runs.get(block)!))];
}

export function summaryLines(operation: TracedOperation): string[] {
  const { steps } = operation;
  const blocks = runsOf(steps).map(({ block, last, label, story }) => {
    const numbers = last > block ? `${block}-${last}` : `${block}`;
    return `  ${numbers.padStart(9)}  ${label.padEnd(24)}  ${story}`;
  });
  const milestones = (["commit", "checkpoint"] as const)
    .filter((kind) => steps.some((step) => step.kind === kind))
    .map((kind) => `  ${MILESTONES[kind]}`);
  return [headingOf(operation), ...blocks, ...milestones];
}
