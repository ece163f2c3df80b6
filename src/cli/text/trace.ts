/**
 * Every event of a traced operation. Steps that repeat, or go on where the last ended, join.
 */
import type { CacheStep, Step, TracedOperation } from "../../tools/trace/events.js";

interface Line {
  word: string;
  block: number;
  last: number;
  label: string;
  times: number;
  victims: CacheStep[];
  spared: number;
}

export const MILESTONES = {
  flush: "the device makes its writes durable",
  commit: "the changes will now survive a power cut",
  checkpoint: "the log is empty again",
};

function wordFor(step: Step): string {
  if (step.kind === "read" || step.kind === "write") return `disk ${step.kind}`;
  if (!("access" in step) || step.access === "read") return step.kind;
  return step.kind === "miss" && step.access === "overwrite" ? "new" : `${step.kind}, changed`;
}

function linesOf(steps: Step[]): Line[] {
  const lines: Line[] = [];
  let [victims, spared]: [CacheStep[], number] = [[], 0];
  for (const step of steps) {
    if (step.kind === "evict") victims.push(step);
    if (step.kind === "spare") spared++;
    if (/^(evict|spare|clean)$/.test(step.kind)) continue;
    const word = wordFor(step);
    const { block, label } =
      "label" in step ? step : { block: Number.NaN, label: MILESTONES[step.kind] };
    const last = block + ("count" in step ? step.count - 1 : 0);
    let line = lines.at(-1);
    const isAlike = line?.word === word && line.label === label;
    if (line && isAlike && block === line.last + 1 && line.times === 1) line.last = last;
    else if (line && isAlike && block === line.block && last === line.last) line.times++;
    else
      line = lines[lines.push({ word, block, last, label, times: 1, victims: [], spared: 0 }) - 1]!;
    if (!/^(miss|new|fetch)/.test(word)) continue;
    line.victims = line.victims.concat(victims);
    line.spared += spared;
    [victims, spared] = [[], 0];
  }
  for (const { block, label } of victims) {
    const line = lines.at(-1);
    if (
      line?.word === "evict" &&
      line.label === label &&
      block >= line.block - 1 &&
      block <= line.last + 1
    ) {
      [line.block, line.last] = [Math.min(line.block, block), Math.max(line.last, block)];
    } else
      lines.push({ word: "evict", block, last: block, label, times: 1, victims: [], spared: 0 });
  }
  return lines;
}

function remarkOn({ times, victims, spared }: Line): string {
  const [victim] = victims;
  const remarks = [
    times > 1 && `${times} times`,
    spared > 0 && `the hand spares ${spared}`,
    victim &&
      `evicts ${victim.block}, ${victim.label}` +
        `${victims.length > 1 ? `, and ${victims.length - 1} more` : ""}`,
  ].filter(Boolean);
  return remarks.length > 0 ? `  (${remarks.join("; ")})` : "";
}

export function headingOf({ name, path, error }: TracedOperation): string {
  return [name, path, error && `fails with ${error}`].filter(Boolean).join(" ");
}

export function traceLines(operation: TracedOperation): string[] {
  const lines = linesOf(operation.steps).map((line) => {
    const blocks = Number.isNaN(line.block)
      ? ""
      : line.last > line.block
        ? `${line.block}-${line.last}`
        : `${line.block}`;
    return `  ${line.word.padEnd(13)} ${blocks.padStart(9)}  ${line.label}${remarkOn(line)}`;
  });
  return [headingOf(operation), ...lines];
}
