/** The snapshots of a volume, oldest first, and how that list is read and written. */
import type { Time } from "../encoding/time.js";
import { isOrdinaryName } from "../format/directory-node.js";
import { MAX_SNAPSHOT_ID, NO_LINK, Row, Saved, type SnapshotRoot } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import { Chain, type Medium, type Places } from "./chain.js";
import { SavedList } from "./saved-list.js";

export interface Snapshot {
  readonly id: number;
  readonly name: Buffer;
  readonly created: Time;
  /** How many groups had a free map. */
  readonly groups: number;
  /** The blocks that were overwritten while this was the newest snapshot, and that list on disk. */
  readonly saved: SavedList;
  readonly chain: Chain;
}

/** What is wrong with a catalogue on disk. */
export interface Flaws {
  /** Damaged blocks of its chains. One whose twin is whole costs nothing. */
  blocks: number[];
  /** The names of the snapshots that cannot be read any more, or "all" if the table is lost. */
  lost: Buffer[] | "all";
}

/** It never changes: a change makes a new one. */
export class Catalogue {
  static readonly EMPTY = new Catalogue([], Chain.EMPTY);

  /** How many blocks its chains take. */
  readonly blockCount: number;

  private constructor(
    readonly snapshots: readonly Snapshot[],
    readonly table: Chain,
  ) {
    this.blockCount = this.blocks.length;
  }

  /** A snapshot reads through the lists of all later ones, so it is lost with any of them. */
  static *read(medium: Medium, root: SnapshotRoot): Thread<[Catalogue, Flaws]> {
    const blocks: number[] = [];
    const table = yield* Chain.read(medium, root.table, blocks);
    const rows = table && decodeRows(table.bytes, medium);
    if (!rows) return [Catalogue.EMPTY, { blocks, lost: "all" }];
    const snapshots: Snapshot[] = [];
    for (let row = rows.at(-1); row; row = rows.at(-1)) {
      const { id, name, created, groups } = row;
      const head = snapshots.length === 0 ? root.newestList : row.list;
      const list = yield* Chain.read(medium, head, blocks);
      const saved = list && decodeList(list.bytes, medium);
      if (!saved) break;
      snapshots.unshift({ id, name, created, groups, saved, chain: list.chain });
      rows.pop();
    }
    return [new Catalogue(snapshots, table.chain), { blocks, lost: rows.map(({ name }) => name) }];
  }

  /** Writes a table. The snapshots' lists are on disk already. */
  static *write(medium: Medium, snapshots: Snapshot[], places: Places): Thread<Catalogue> {
    const rows = snapshots.flatMap(({ name, chain, ...fields }, index) => {
      const list = index === snapshots.length - 1 ? NO_LINK : chain.head;
      return [Row.encode({ ...fields, list, nameLength: name.length }), name];
    });
    const table = yield* Chain.EMPTY.extended(medium, Buffer.concat(rows), places);
    return new Catalogue(snapshots, table);
  }

  get newest(): Snapshot | undefined {
    return this.snapshots.at(-1);
  }

  /** How many groups have a free map in any snapshot. */
  get groupCount(): number {
    return Math.max(0, ...this.snapshots.map(({ groups }) => groups));
  }

  get blocks(): number[] {
    return this.table.blocks.concat(...this.snapshots.map(({ chain }) => chain.blocks));
  }

  rootFor(restoring: number): SnapshotRoot {
    return { table: this.table.head, newestList: this.newest?.chain.head ?? NO_LINK, restoring };
  }

  indexOf(id: number): number {
    return this.snapshots.findIndex((snapshot) => snapshot.id === id);
  }

  withNewestList(saved: SavedList, chain: Chain): Catalogue {
    return new Catalogue(this.snapshots.with(-1, { ...this.newest!, saved, chain }), this.table);
  }

  /** Where the snapshot at `index` has each block of a run, unless it is still in its home. */
  find(index: number, first: number, count = 1): (Saved | undefined)[] {
    const found = Array<Saved | undefined>(count).fill(undefined);
    for (const { saved } of this.snapshots.slice(index))
      for (const entry of saved.entries(first, first + count)) found[entry.block - first] ??= entry;
    return found;
  }
}

function decodeRows(bytes: Buffer, { layout }: Medium) {
  const rows = [];
  const ids = new Set([0]);
  for (let at = 0; at < bytes.length; ) {
    const row = Row.read(bytes, at);
    const name = Buffer.from(bytes.subarray(at + Row.size, at + Row.size + row.nameLength));
    at += Row.size + row.nameLength;
    const hasId = row.id <= MAX_SNAPSHOT_ID && !ids.has(row.id);
    if (!(at <= bytes.length && hasId && row.groups <= layout.groupCount && isOrdinaryName(name)))
      return undefined;
    ids.add(row.id);
    rows.push({ ...row, name });
  }
  return rows;
}

function decodeList(bytes: Buffer, { layout }: Medium): SavedList | undefined {
  if (bytes.length % Saved.size !== 0) return undefined;
  const list = SavedList.decode(bytes);
  for (const { block, place } of list.entries())
    if (!layout.isJournaled(block) || !layout.isData(place)) return undefined;
  return list;
}
