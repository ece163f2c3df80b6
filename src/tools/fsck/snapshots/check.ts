/** Checks snapshots, after the live volume. It writes nothing: it lists what a repair should do. */
import { hasBit } from "../../../format/bitmap.js";
import { SNAPSHOTS_NAMES } from "../../../format/snapshots.js";
import { INCOMPATIBLE_FEATURE, READ_ONLY_FEATURE } from "../../../format/superblock.js";
import { BlockSet, countBeyond } from "../../../snapshots/block-set.js";
import type { Thread } from "../../../threads/thread.js";
import type { Findings, Problem } from "../findings.js";
import { type Holdings, keyOf } from "./holdings.js";
import { sweepSnapshots } from "./sweep.js";
import { type Mend, walkSnapshot } from "./view.js";

const ALL = `/${SNAPSHOTS_NAMES[0]}`;
const pathOf = (name: Buffer) => `${ALL}/${name}`;

export class SnapshotFindings {
  readonly problems: Problem[] = [];
  readonly mends: Map<string, Mend>;
  /** Places of copies and pieces that something else has a claim on too. */
  readonly contested = new Set<number>();
  /** Whether the table and the lists must be written anew. */
  needsCatalogue = false;
  /** Paths: of the snapshots that are gone, and of files that no checksum vouches for. */
  readonly lost: string[] = [];
  readonly unverified: string[] = [];
  /** The names of the snapshots with damage that no repair can mend. */
  readonly damaged: string[] = [];

  private constructor(
    readonly holdings: Holdings,
    private readonly live: Findings,
  ) {
    this.mends = new Map(holdings.maps);
  }

  /** `unreadable` gathers the blocks that the device fails to read. */
  static *gather(holdings: Holdings, live: Findings, unreadable: Set<number>) {
    const findings = new SnapshotFindings(holdings, live);
    findings.checkCatalogue();
    if (!holdings.catalogue.newest) return findings;
    findings.checkPlaces();
    yield* findings.checkContents();
    findings.checkReadable(unreadable);
    return findings;
  }

  /** How many data blocks snapshots hold beside those that the live volume uses. */
  get blockCount(): number {
    const { layout, claimed } = this.live;
    const kept = new BlockSet(layout).addAll(this.holdings.used).addAll(this.holdings.places);
    let count = 0;
    for (const [group, bits] of kept.groups)
      count += countBeyond(layout, group, bits, claimed.subarray(group * layout.blockSize));
    return count;
  }

  private flaw(message: string, path = ALL): void {
    this.problems.push({ path, message });
    this.needsCatalogue = true;
  }

  private checkCatalogue(): void {
    const { flaws, superblock } = this.holdings;
    const { table, newestList, restoring } = superblock.snapshots;
    for (const block of flaws.blocks)
      this.flaw(`block ${block}, one of two copies of a piece of the snapshots' lists, is damaged`);
    this.lost.push(...(flaws.lost === "all" ? [ALL] : flaws.lost.map(pathOf)));
    for (const path of this.lost) {
      const cause = "is lost with its list of saved blocks, or with a later snapshot's";
      this.flaw(path === ALL ? "the table of snapshots is lost, and with it all" : cause, path);
    }
    const isFlagged = (superblock.readOnlyFeatures & READ_ONLY_FEATURE.snapshots) !== 0;
    const { snapshots } = this.holdings.catalogue;
    const hasAny = snapshots.length + this.lost.length > 0;
    if (isFlagged !== hasAny || (!hasAny && (table.block !== 0 || newestList.block !== 0)))
      this.flaw("the superblock's feature bit and its link to the snapshots disagree");
    // Without the bit, a writer would not have kept them.
    if (!isFlagged) this.unverified.push(...snapshots.map(({ name }) => pathOf(name)));
    if (!restoring !== !(superblock.incompatibleFeatures & INCOMPATIBLE_FEATURE.restoring))
      this.flaw("the superblock contradicts itself on whether a restore is under way");
  }

  private checkPlaces(): void {
    const { catalogue, used, crowded } = this.holdings;
    const check = (place: number) => {
      const rival =
        (crowded.has(place) && "another one") ||
        (hasBit(this.live.claimed, place) && "the live volume") ||
        (used.has(place) && "a snapshot");
      if (!rival || this.contested.has(place)) return;
      this.contested.add(place);
      this.flaw(`block ${place} holds a saved block or a list, but ${rival} uses it too`);
    };
    catalogue.blocks.forEach(check);
    for (const { saved } of catalogue.snapshots)
      for (const { place } of saved.entries()) check(place);
  }

  private *checkContents(): Thread<void> {
    const { holdings } = this;
    const { snapshots } = holdings.catalogue;
    for (const { index, block } of holdings.maps.values()) {
      const path = pathOf(snapshots[index]!.name);
      this.problems.push({ path, message: `its free map of block ${block} is damaged` });
    }
    const failed = yield* sweepSnapshots(holdings, this.live);
    for (const index of snapshots.keys()) {
      const own = failed.filter(({ oldest, newest }) => oldest <= index && index <= newest);
      if (own.length > 0) yield* this.walk(index, new Set(own.map(({ block }) => block)));
    }
  }

  /** Only a snapshot's tree tells whether a block matters to it, and to which file. */
  private *walk(index: number, suspects: Set<number>): Thread<void> {
    const { catalogue } = this.holdings;
    const { name } = catalogue.snapshots[index]!;
    const { findings, verdicts } = yield* walkSnapshot(this.holdings, index, suspects);
    const hits = verdicts.filter(({ block }) => suspects.has(block));
    if (hits.length === 0) return;
    const root = pathOf(name);
    const within = (path: string) => (path.startsWith("/") && path !== "/" ? root + path : root);
    for (const { path = "/", message } of findings.problems) {
      const subject = path.startsWith("/") ? "" : `${path} `;
      this.problems.push({ path: within(path), message: subject + message });
    }
    const sound = hits.filter(({ trust }) => trust === "mended" || trust === "unverified");
    for (const { block, data } of sound)
      this.mends.set(keyOf(block, catalogue.find(index, block)[0]), { index, block, data });
    if (sound.some(({ trust }) => trust === "unverified"))
      for (const path of findings.unverified) this.unverified.push(within(path));
    if (sound.length < hits.length) this.damaged.push(name.toString());
  }

  /** A checkpoint fails on a block that it cannot copy, even one that holds nothing. */
  private checkReadable(unreadable: Set<number>): void {
    const { catalogue, used, pending, medium } = this.holdings;
    for (const block of unreadable) {
      if (!used.has(block) || catalogue.newest!.saved.has(block)) continue;
      if (pending.has(block) || !this.live.keepsAsItIs(block)) continue;
      const [index, data] = [catalogue.snapshots.length - 1, Buffer.alloc(medium.layout.blockSize)];
      this.problems.push({ path: ALL, message: `block ${block} is blank, and cannot be read` });
      this.mends.set(keyOf(block, undefined), { index, block, data });
    }
  }
}
