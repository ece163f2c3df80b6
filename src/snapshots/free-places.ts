/** Finds blocks that neither the live volume nor anything else needs, for copies and for chains. */
import { FsError } from "../device/errors.js";
import { hasBit } from "../format/bitmap.js";
import type { Layout } from "../format/layout.js";
import type { Thread } from "../threads/thread.js";
import type { Census } from "./census.js";
import type { Places } from "./chain.js";

export class FreePlaces implements Places {
  readonly given = new Set<number>();
  private next: number;

  constructor(
    private readonly layout: Layout,
    private readonly census: Pick<Census, "summary" | "liveMap">,
    /** The blocks of a group that the live volume has as free, but that are kept. */
    private readonly keptIn: (group: number) => Buffer | undefined,
    /** Lets go of what may be given up for room. False if there is nothing. */
    private readonly makeRoom: () => boolean,
  ) {
    this.next = census.summary.searchStart;
  }

  *take(count: number): Thread<number[]> {
    const found: number[] = [];
    do {
      yield* this.search(this.next, found, count);
      yield* this.search(0, found, count);
    } while (found.length < count && this.makeRoom());
    if (found.length < count) throw new FsError("ENOSPC");
    return found;
  }

  private *search(from: number, found: number[], count: number): Thread<void> {
    const { layout, given } = this;
    const none = Buffer.alloc(layout.blockSize);
    for (let group = layout.groupOf(from); group < layout.groupCount; group++) {
      if (found.length === count) return;
      const live = (yield* this.census.liveMap(group)) ?? none;
      const kept = this.keptIn(group) ?? none;
      const end = layout.groupEnd(group);
      let block = Math.max(from, layout.dataStart(group));
      for (; block < end && found.length < count; block++) {
        const bit = block % layout.groupSize;
        if (hasBit(live, bit) || hasBit(kept, bit) || given.has(block)) continue;
        found.push(block);
        given.add(block);
      }
      this.next = block;
    }
  }
}
