/**
 * Tells which transfers are for snapshots. A block is written before the superblock leads to it,
 * so what it is for comes out only later.
 */
import type { Monitor } from "../../core/monitor.js";
import type { Catalogue } from "../../snapshots/catalogue.js";
import { type Part, partsOf } from "../../tools/inspect/snapshot-blocks.js";

export class SnapshotWatch {
  private catalogue: Catalogue;
  private parts: Map<number, Part>;
  private readonly written = new Map<number, (part: Part) => void>();

  constructor(private readonly monitor: Monitor) {
    this.catalogue = monitor.snapshots.catalogue;
    this.parts = partsOf(this.catalogue);
  }

  partAt(block: number): Part | undefined {
    return this.parts.get(block);
  }

  /** `learn` is called if the next change to the snapshots makes the block a part of them. */
  noteWrite(block: number, learn: (part: Part) => void): void {
    this.written.set(block, learn);
  }

  /** Returns whether the snapshots have changed since the last call. */
  update(): boolean {
    const { catalogue } = this.monitor.snapshots;
    if (catalogue === this.catalogue) return false;
    this.catalogue = catalogue;
    this.parts = partsOf(catalogue);
    for (const [block, learn] of this.written)
      if (this.parts.has(block)) learn(this.parts.get(block)!);
    this.written.clear();
    return true;
  }
}
