/** What a trace is made of. `pintosfs trace --json` prints one operation on each line. */

/** Something that happened to a slot of the cache. */
export interface CacheStep {
  /**
   * A "hit" or a "miss" is a use of the block. "fetch" is a load ahead of need. The hand will
   * "spare" a block that has a second chance, and "evict" the victim. "clean" follows a block's
   * writing back, and "drop" forgets one that nobody needs.
   */
  kind: "hit" | "miss" | "fetch" | "spare" | "evict" | "clean" | "drop";
  /** Of a use: what was done to the block. */
  access?: "read" | "update" | "overwrite";
  block: number;
  label: string;
  slot: number;
  secondChance: boolean;
  /** The slot that the clock's hand is at by then. */
  hand: number;
}

/** Consecutive blocks that were read from the device, or written to it. */
export interface DeviceStep {
  kind: "read" | "write";
  block: number;
  count: number;
  label: string;
}

/** The device was flushed, a commit became durable, or the log was emptied. */
export interface Milestone {
  kind: "flush" | "commit" | "checkpoint";
}

/** `order` numbers the steps of all operations together, which may interleave. */
export type Step = (CacheStep | DeviceStep | Milestone) & { order: number };

export interface TracedOperation {
  /** A request ("mkdir"), or background work: "read-ahead", "write-behind", "commit" or "free". */
  name: string;
  path?: string;
  /** The name of the errno, if it failed. */
  error?: string;
  steps: Step[];
}

export interface Trace {
  /** Resolves when the listener has heard of all that has happened. */
  stop(): Promise<void>;
}
