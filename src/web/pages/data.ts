/** The data that a page is given. `page.ts` writes it, and the page's script reads it. */
import type { Decoded, PointerNode } from "../../tools/inspect/data.js";
import type { TracedOperation } from "../../tools/trace/events.js";

/** An owner of 0 is no file that the page lists. `index` is the run's place in its file. */
export type MapRun = [start: number, count: number, role: string, owner: number, index?: number];

export interface MapData {
  volume: {
    profile: string;
    size: number;
    blockSize: number;
    blocks: number;
    usedBlocks: number;
    freeBlocks: number;
    inodes: number;
    logStart: number;
    logBlocks: number;
  };
  /** The number of blocks of each kind. */
  counts: Record<string, number>;
  runs: MapRun[];
  /** The blocks of files that a snapshot reads too. */
  shared: [start: number, count: number][];
}

/** One name of a file. Only an inode's first name has the details. The root's parent is 0. */
export interface ListedFile {
  inode: number;
  parent: number;
  name: string;
  type?: string;
  size?: number;
  inline?: boolean;
  pointers?: PointerNode[];
  error?: string;
}

/** `isCut` if some of its fields are left out. */
export type DecodedPart = Decoded & { isCut?: boolean };

export interface InspectData extends MapData {
  name: string;
  files: ListedFile[];
  omitted: number;
  inlineDirectories: number;
  decoded: Record<number, DecodedPart>;
}

export interface SlotState {
  block: number;
  label: string;
  secondChance: boolean;
  dirty: boolean;
}

/** The cache and the log as they were when a trace began. */
export interface TraceStart {
  slots: (SlotState | null)[];
  hand: number;
  logHead: number;
}

export interface ReplayData extends MapData {
  name: string;
  capacity: number;
  start: TraceStart;
  operations: TracedOperation[];
}
