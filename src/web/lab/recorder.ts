/** Counts all that happens to the cache and the disk, and records the steps of the present line. */
import type { CacheWatcher } from "../../cache/cache.js";
import type { Slot } from "../../cache/clock.js";
import { KEY } from "../../format/directory-node.js";
import { LOG_START, ROOT_INODE } from "../../format/layout.js";
import { isFrozen } from "../../format/snapshots.js";
import type { Atlas } from "../../tools/inspect/atlas.js";
import type { Part } from "../../tools/inspect/snapshot-blocks.js";
import type { Paths } from "../../tools/inspect/survey.js";
import type { Counts, InodeState, Outcome, ThreadState } from "./data.js";
import type { Transfer } from "./drive.js";
import { frameOf, type Lookup, type SlotShot, type Step, type Subject } from "./film.js";
import * as say from "./sentences.js";
import { SnapshotWatch } from "./snapshot-watch.js";
import type { Viewer } from "./viewer.js";

const MAX_STEPS = 10_000;
/** A file's pointers are read again after one step for every so many of its blocks. */
const BLOCKS_FOR_EACH_STEP = 128;
const COUNTER_OF: Record<string, keyof Counts> = {
  hit: "hits",
  miss: "misses",
  evict: "evictions",
  fetch: "readAhead",
  read: "reads",
  write: "writes",
  flush: "flushes",
  commit: "commits",
};

export const noCounts = () =>
  Object.fromEntries(Object.values(COUNTER_OF).map((name) => [name, 0])) as unknown as Counts;

export class Recorder {
  totals = noCounts();
  threads: (() => ThreadState[]) | undefined;
  /** Sleeps on a lock or a slot, in this line's races. */
  waits = 0;
  /** Names that this line has sought. */
  lookups = 0;
  inodesAtMount = 0;
  /** A cache grows when it cannot write, as after a power cut. Frames leave that out. */
  private slotCount = 0;
  /** While the power is off, nothing counts. */
  isMuted = () => false;
  /** Those of the volume that was mounted last. */
  private viewer!: Viewer;
  private names!: Paths;
  private snapshots!: SnapshotWatch;
  /** As of the mount, or of the last restore. */
  private atlas!: Atlas;
  /** What each block was when it was last in the cache. */
  private readonly purposes = new Map<number, Subject>();
  private isMounted = false;
  private seen = { commits: 0, checkpoints: 0 };
  private uncommitted: Subject[] = [];
  private committed: Subject[] = [];
  /** The block of the log that was written last. */
  private lastRecord = 0;
  private counts = noCounts();
  private steps: Step[] = [];
  private unseen = 0;
  private shots: SlotShot[] = [];
  private paths = new Map<number, string>();
  private owners = new Set<number>();
  private lookup: Lookup | undefined;
  private inode: (InodeState & { blocks: number }) | undefined;
  /** The file whose inode is shown, and the step from which it must be read again. */
  private focus = 0;
  private staleFrom = Number.POSITIVE_INFINITY;

  attach(viewer: Viewer): void {
    const { monitor } = viewer.live.disk;
    this.viewer = viewer;
    this.snapshots = new SnapshotWatch(monitor);
    this.learnFiles();
    this.slotCount = monitor.clock.capacity;
    viewer.live.directories.watchers.push((event, directory, { key, target, name }) => {
      if (key > KEY.dotDot)
        this.names[event === "added" ? "add" : "remove"](target, directory, name);
    });
    this.isMounted = true;
    this.seen = { ...monitor.log.counters };
    monitor.cacheWatchers.push(this.seeSlot);
    for (const { block } of monitor.clock.slots) if (block >= 0) this.count("miss");
  }

  /** A mount and a restore bring names that no directory has told of. */
  learnFiles(): void {
    if (this.isMounted) this.learnPaths();
    const { atlas, files } = this.viewer.survey();
    this.atlas = atlas;
    this.names = atlas.paths;
    this.inodesAtMount = files.length;
    this.inode = undefined;
    this.focus = 0;
  }

  detach(): void {
    this.learnPaths();
    this.isMounted = false;
    this.uncommitted = [];
    this.committed = [];
    this.lookup = this.inode = undefined;
    this.focus = 0;
  }

  get cacheUses(): number {
    return this.counts.hits + this.counts.misses;
  }

  pathOf(number: number): string {
    return isFrozen(number) ? this.viewer.pathInSnapshot(number) : this.names.of(number);
  }

  begin(): void {
    Object.assign(this, { counts: noCounts(), steps: [], shots: [], unseen: 0, waits: 0 });
    this.lookups = 0;
    this.paths = new Map();
    this.lookup = this.threads = undefined;
    if (this.inode) this.owners.add(this.inode.number);
    for (const { owner } of [...this.committed, ...this.uncommitted]) this.owners.add(owner);
  }

  end(): Pick<Outcome, "counts" | "steps" | "frame"> {
    this.noteMilestones();
    const { counts, steps, paths, unseen } = this;
    this.staleFrom = 0;
    this.record("done", () => say.ofEnd(counts, unseen));
    this.learnPaths();
    const { logBlocks } = this.viewer.live.disk.layout;
    return { counts, steps: steps.length, frame: (at) => frameOf(steps, at, paths, logBlocks) };
  }

  note(kind: string, sentence: string): void {
    this.add(kind, () => sentence);
  }

  seeLookup(lookup: Lookup): void {
    const { directory, name, found, isRemembered } = lookup;
    if (this.isMuted()) return;
    this.lookups++;
    // A path takes time to make, and only a recorded step needs it.
    const where = this.steps.length < MAX_STEPS ? this.pathOf(directory) : "";
    this.lookup = lookup;
    this.owners.add(directory);
    this.focusOn(found ?? directory);
    const subject = { block: directory, role: "inode", owner: directory } as const;
    this.add("lookup", () => say.ofLookup(name, where, found, isRemembered), subject);
  }

  readonly seeTransfer = (kind: Transfer, block: number): void => {
    this.noteMilestones();
    if (!this.isMounted) this.count(kind);
    else if (kind === "flush") this.note(kind, say.MILESTONES.flush);
    else if (this.isForSnapshots(kind, block)) this.addPartTransfer(kind, block);
    else this.addTransfer(kind, block);
  };

  /** The live volume writes a data block only from a slot, or from its copy in the log. */
  private isForSnapshots(kind: "read" | "write", block: number): boolean {
    const { layout, monitor } = this.viewer.live.disk;
    if (kind === "read") return this.snapshots.partAt(block) !== undefined;
    const copy = monitor.log.copies.get(block);
    return layout.isData(block) && !monitor.slotOf(block)?.dirty && (!copy || copy.isDead === true);
  }

  private addPartTransfer(kind: "read" | "write", block: number): void {
    const subject: Subject = { block, role: "free", owner: 0 };
    let part: Part | undefined;
    const learn = (found: Part): void => {
      part = found;
      if (found.role === "saved copy")
        Object.assign(subject, this.subjectOf(found.entry.block), { block });
    };
    if (kind === "read") learn(this.snapshots.partAt(block)!);
    else this.snapshots.noteWrite(block, learn);
    const sentence = (label: string) =>
      part ? say.ofPart(kind, block, part, label) : say.ofUnfinishedPart(block);
    this.add(kind, sentence, subject);
  }

  private addTransfer(kind: "read" | "write", block: number): void {
    const { disk, scheduler } = this.viewer.live;
    const { log } = disk.monitor;
    let [subject, place]: [Subject, say.Place] = [this.subjectOf(block), "home"];
    if (subject.role === "log") {
      const position = block - LOG_START;
      const index = position - log.head - 1;
      const copy =
        log.uncommitted[index] ?? [...log.copies.values()].find((c) => c.position === position);
      const record = this.lastRecord === block ? "seal" : "record";
      place = copy ? "copy" : index === -1 ? record : "list";
      if (kind === "write") this.lastRecord = block;
      if (copy) subject = this.subjectOf(copy.block);
      if (kind === "write" && copy)
        for (const next of log.uncommitted.slice(this.uncommitted.length, index + 1))
          this.uncommitted.push(this.subjectOf(next.block));
    }
    const [by, home] = [scheduler.current.operation.name, subject.block];
    const sentence = (label: string) => say.ofTransfer(kind, place, say.blockName(home, label), by);
    this.add(kind, sentence, subject);
  }

  private readonly seeSlot: CacheWatcher = (event, slot, access) => {
    const { block, role, owner, index } = slot;
    if (!this.isMounted || this.isMuted()) return;
    this.noteMilestones();
    const subject = { block, role, owner };
    this.purposes.set(block, subject);
    if (role === "inode" && access === "overwrite") this.names.forget(block);
    if (access && owner && (role === "data" || !this.focus || access === "overwrite"))
      this.focusOn(owner);
    const sentence = (label: string) =>
      say.ofSlot(event, say.blockName(block, label), index, access);
    this.add(event, sentence, subject, index);
    // The caller changes the bytes only after this.
    if (access && access !== "read" && owner === this.focus && role !== "data") this.outdate();
  };

  private focusOn(number: number): void {
    if (number === this.focus) return;
    this.focus = number;
    this.outdate();
  }

  private outdate(): void {
    const delay = (this.inode?.blocks ?? 0) / BLOCKS_FOR_EACH_STEP;
    this.staleFrom = Math.min(this.staleFrom, this.steps.length + Math.floor(delay));
  }

  private subjectOf(block: number): Subject {
    const { monitor } = this.viewer.live.disk;
    const known = monitor.slotOf(block) ?? this.purposes.get(block);
    const { role, owner } = known ?? this.atlas.regionOf(block);
    this.owners.add(owner);
    return { block, role: role === "free" ? "data" : role, owner };
  }

  private noteMilestones(): void {
    if (!this.isMounted) return;
    if (this.snapshots.update()) this.note("snapshots", say.MILESTONES.snapshots);
    const { counters, copies } = this.viewer.live.disk.monitor.log;
    const { seen } = this;
    if (counters.commits === seen.commits && counters.checkpoints === seen.checkpoints) return;
    this.seen = { ...counters };
    this.uncommitted = [];
    this.committed = [...copies.values()]
      .filter(({ position }) => position < this.viewer.live.disk.monitor.log.head)
      .map(({ block }) => this.subjectOf(block));
    if (counters.commits > seen.commits) this.note("commit", say.MILESTONES.commit);
    if (counters.checkpoints > seen.checkpoints) this.note("checkpoint", say.MILESTONES.checkpoint);
  }

  private count(kind: string): void {
    const name = COUNTER_OF[kind];
    if (!name) return;
    this.counts[name]++;
    this.totals[name]++;
  }

  private add(kind: string, sentence: Step["say"], subject?: Subject, slot?: number): void {
    this.count(kind);
    if (this.steps.length < MAX_STEPS) this.record(kind, sentence, subject, slot);
    else this.unseen++;
  }

  private record(kind: string, sentence: Step["say"], subject?: Subject, slot?: number): void {
    const { clock } = this.viewer.live.disk.monitor;
    if (this.isMounted && this.steps.length >= this.staleFrom) {
      const inode = this.viewer.inode(this.focus || ROOT_INODE);
      if (inode || kind === "done") this.inode = inode;
      this.owners.add(this.focus || ROOT_INODE);
      this.staleFrom = Number.POSITIVE_INFINITY;
    }
    const leaving = kind === "evict" || kind === "drop" ? slot : undefined;
    const changes: Step["changes"] = [];
    for (let index = 0; index < this.slotCount; index++) {
      const now = this.isMounted && index !== leaving ? clock.slots[index] : undefined;
      const shot = this.shotOf(now, this.shots[index]);
      if (shot !== this.shots[index]) changes.push([index, shot]);
      this.shots[index] = shot;
    }
    if (subject) this.owners.add(subject.owner);
    const { uncommitted, committed, lookup, inode } = this;
    this.steps.push({
      kind,
      say: sentence,
      subject,
      slot,
      changes,
      uncommitted,
      committed,
      lookup,
      inode,
      threads: this.threads?.(),
      hand: this.isMounted ? clock.hand : 0,
      counts: { ...this.counts },
      logged: uncommitted.length,
    });
  }

  /** Returns `old` itself if the slot is as it was. */
  private shotOf(slot: Readonly<Slot> | undefined, old: SlotShot | undefined): SlotShot {
    if (!slot || slot.block < 0) return null;
    const { block, role, owner, secondChance, dirty } = slot;
    const isSame = old?.block === block && old.role === role && old.owner === owner;
    if (isSame && old.secondChance === secondChance && old.dirty === dirty) return old;
    this.owners.add(owner);
    return { block, role, owner, secondChance, dirty };
  }

  private learnPaths(): void {
    for (const owner of this.owners)
      if (owner && !this.paths.has(owner)) this.paths.set(owner, this.pathOf(owner));
    this.owners.clear();
  }
}
