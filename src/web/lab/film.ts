/** The steps of one line, each kept as a difference, and the frames that are made from them. */
import type { Region } from "../../tools/inspect/atlas.js";
import { labelOf } from "../../tools/inspect/survey.js";
import type { Counts, Frame, InodeState, PathStep, ThreadState } from "./data.js";
import { plainBlock } from "./sentences.js";

/** A block, before its file's name is known: a new file gets its name last. */
export interface Subject {
  block: number;
  role: Region["role"];
  owner: number;
}

export type SlotShot = (Subject & { secondChance: boolean; dirty: boolean }) | null;

/** A name that was sought, and those that the same walk sought before it. */
export interface Lookup extends Omit<PathStep, "directory"> {
  directory: number;
  before: Lookup | undefined;
}

export interface Step {
  kind: string;
  /** Is given the label of the subject. */
  say: (label: string) => string;
  subject?: Subject;
  slot?: number;
  /** The slots that differ from the step before. */
  changes: [number, SlotShot][];
  hand: number;
  counts: Counts;
  /** The first `logged` of these are in the log. Later steps add to the same list. */
  uncommitted: Subject[];
  logged: number;
  committed: Subject[];
  lookup?: Lookup;
  inode?: InodeState;
  threads?: ThreadState[];
}

export function frameOf(
  steps: Step[],
  wanted: number,
  paths: Map<number, string>,
  logBlocks: number,
): Frame {
  const at = Math.max(0, Math.min(steps.length - 1, Math.trunc(wanted) || 0));
  const shots: SlotShot[] = [];
  for (const { changes } of steps.slice(0, at + 1))
    for (const [index, shot] of changes) shots[index] = shot;
  const { kind, say, subject, slot, hand, counts, inode, threads, ...step } = steps[at]!;
  const named = ({ block, role, owner }: Subject) => ({
    block: plainBlock(block),
    label: labelOf(role, paths.get(owner)),
  });
  const path: PathStep[] = [];
  for (let lookup = step.lookup; lookup; lookup = lookup.before) {
    const { directory, before, ...rest } = lookup;
    const label = paths.get(directory)!;
    path.unshift({ ...rest, directory: { block: plainBlock(directory), label } });
  }
  return {
    sentence: say(subject ? named(subject).label : ""),
    kind,
    block: subject && plainBlock(subject.block),
    slot,
    slots: shots.map(
      (shot) => shot && { ...named(shot), secondChance: shot.secondChance, dirty: shot.dirty },
    ),
    hand,
    counts,
    journal: {
      onlyInCache: shots.flatMap((shot) => (shot?.dirty ? named(shot) : [])),
      inLog: step.uncommitted.slice(0, step.logged).map(named),
      committed: step.committed.map(named),
      logBlocks,
    },
    path,
    inode: inode && { ...inode, number: plainBlock(inode.number), path: paths.get(inode.number)! },
    threads,
  };
}
