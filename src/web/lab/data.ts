/** What the lab's machine tells its page. The page imports nothing else of the filesystem. */
import type { Decoded, PointerNode } from "../../tools/inspect/data.js";
import type { MapData, SlotState } from "../pages/data.js";

export interface Counts {
  hits: number;
  misses: number;
  evictions: number;
  readAhead: number;
  /** In blocks. */
  reads: number;
  writes: number;
  flushes: number;
  commits: number;
}

export interface NamedBlock {
  block: number;
  label: string;
}

/** Where the changes are that have not reached their blocks' own places. */
export interface JournalState {
  onlyInCache: NamedBlock[];
  inLog: NamedBlock[];
  committed: NamedBlock[];
  logBlocks: number;
}

/** A file's inode, with its pointers. Holes are the gaps between them. */
export interface InodeState {
  path: string;
  number: number;
  size: number;
  isInline: boolean;
  directPointers: number;
  pointers: PointerNode[];
}

/** One name that a lookup sought, `.` and `..` too, and the inode that it found. */
export interface PathStep {
  directory: NamedBlock;
  name: string;
  found: number | undefined;
  /** The library knew this from an earlier lookup, and so did not read the directory again. */
  isRemembered?: boolean;
}

export interface ThreadState {
  name: string;
  state: "running" | "ready" | "waiting" | "done";
  /** Such as "inode 2085, held by A". */
  waitsFor?: string;
}

/** The filesystem after one step of a command. */
export interface Frame {
  /** One plain sentence on the step. */
  sentence: string;
  /** Such as "hit", "miss", "evict", "fetch", "read", "write", "commit", "lookup" or "wait". */
  kind: string;
  block?: number;
  slot?: number;
  slots: (SlotState | null)[];
  hand: number;
  /** Since the command began. */
  counts: Counts;
  journal: JournalState;
  path: PathStep[];
  inode?: InodeState;
  threads?: ThreadState[];
}

export interface Outcome {
  line: string;
  /** What a shell would print, errors too. */
  output: string;
  status: number;
  counts: Counts;
  /** How often a thread of a race slept on a lock or a slot. */
  waits: number;
  /** At least 1. The last frame is the state in which the command left things. */
  steps: number;
  frame(step: number): Frame;
}

export interface LessonStep {
  text: string;
  /** Lines that the student types, or has the page type. */
  commands: string[];
  /** Asked before the commands run. `measure` says which number of the run is the answer. */
  question?: { text: string; measure: string };
  /** Shown once the commands have run. */
  explanation: string;
}

export interface Lesson {
  title: string;
  steps: LessonStep[];
}

/** No call throws for bad input: `run` reports it in its outcome, and the others reject. */
export interface Lab {
  readonly directory: string;
  /** Since the volume was made or loaded. */
  readonly totals: Counts;
  /** The lines that would bring a new volume to this state; undefined after `load`. */
  readonly history: string[] | undefined;
  run(line: string): Promise<Outcome>;
  /** The lines that the given start of a line may become. */
  complete(line: string): Promise<string[]>;
  /** These three look without touching the cache or the counts. */
  map(): Promise<MapData & { paths: Record<number, string> }>;
  decode(block: number): Promise<Decoded & { role: string }>;
  /** The value of a question's `measure`, after the given commands. */
  measure(measure: string, outcomes: Outcome[]): Promise<number>;
  /** A refused image leaves the present volume as it is. */
  load(image: Blob): Promise<void>;
  /** Starts again on an empty volume of the `pintos` profile. */
  reset(): Promise<void>;
  exportImage(): Promise<Blob>;
}
