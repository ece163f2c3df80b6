/** A volume's `snapshots`: five calls, each in a promise form and a synchronous one. */
import { diff } from "../core/snapshots/diff.js";
import { timeInMs } from "../encoding/time.js";
import { baseOf, SNAPSHOTS_INODE } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import { encoded, toOptions, toPath } from "./fs/arguments.js";
import type { Platform } from "./fs/platform.js";
import { restore } from "./restore.js";
import type { Call, Session } from "./session.js";
import type { Walk } from "./walk.js";

export interface Snapshot<Name = string> {
  name: Name;
  created: Date;
  /** The bytes of files and directories that only it holds, which deleting it would free. */
  exclusiveBytes: number;
}

/** A path that was renamed and also changed has a difference of each kind. */
export interface Difference<Path = string> {
  /** "changed" is about contents, mode, owner and attributes, but not about times. */
  kind: "added" | "removed" | "changed" | "retyped" | "renamed";
  path: Path;
  /** Where a renamed file was before. */
  from?: Path;
}

type Name = string | Uint8Array;
type AsBytes = { encoding: "buffer" };

/** The files of each snapshot can be read under `/.snapshots/NAME`. */
export interface Snapshots {
  /** Keeps the effect of every call made so far, durably. `name` is any valid file name. */
  create(name: Name): Promise<void>;
  createSync(name: Name): void;
  /** The oldest first. */
  list(): Promise<Snapshot[]>;
  list(options: AsBytes): Promise<Snapshot<Buffer>[]>;
  listSync(): Snapshot[];
  listSync(options: AsBytes): Snapshot<Buffer>[];
  /** Takes the volume back to a snapshot, and keeps them all. Open descriptors give EBUSY. */
  restore(name: Name): Promise<void>;
  restoreSync(name: Name): void;
  delete(name: Name): Promise<void>;
  deleteSync(name: Name): void;
  /** What changed from the snapshot `name` to the snapshot `other`, or to now, by path. */
  diff(name: Name, other?: Name): Promise<Difference[]>;
  diff(name: Name, other: Name | undefined, options: AsBytes): Promise<Difference<Buffer>[]>;
  diffSync(name: Name, other?: Name): Difference[];
  diffSync(name: Name, other: Name | undefined, options: AsBytes): Difference<Buffer>[];
}

type Show = (bytes: Buffer) => string | Buffer;

function showing(options: unknown): Show {
  const { encoding } = toOptions(options);
  return (bytes) => encoded(Buffer.from(bytes), encoding ?? "utf8");
}

function* create(walk: Walk, _: Session, name: Buffer): Thread<void> {
  yield* walk.volume.snapshots.create(name);
  yield* walk.announce("rename", { parent: SNAPSHOTS_INODE, name });
}

function* remove(walk: Walk, { watchers }: Session, name: Buffer): Thread<void> {
  const { snapshots } = walk.volume;
  const base = baseOf(snapshots.named(name).root);
  walk.forgetPaths();
  yield* snapshots.delete(name);
  yield* walk.announce("rename", { parent: SNAPSHOTS_INODE, name });
  for (const watcher of watchers.all) {
    const { number } = watcher.anchor;
    if (number !== SNAPSHOTS_INODE && baseOf(number) === base) watcher.notify("rename", []);
  }
}

function* list({ volume }: Walk, show: Show) {
  return (yield* volume.snapshots.list()).map(({ name, created, exclusiveBytes }) => ({
    name: show(name),
    created: new Date(timeInMs(created)),
    exclusiveBytes,
  }));
}

function* compare({ volume }: Walk, show: Show, name: Buffer, other?: Buffer) {
  return (yield* diff(volume, name, other)).map(({ kind, path, from }) => ({
    kind,
    path: show(path),
    ...(from && { from: show(from) }),
  }));
}

/** @internal */
export function snapshotCalls(platform: Platform, session: Session) {
  const toName = (given: unknown, which = "name") => toPath(platform, given, which);
  // A change runs alone, so that each other call lies wholly before it or wholly after it.
  const change = (verb: string, thread: typeof create) => (given: unknown) => {
    const name = toName(given);
    const run = (walk: Walk) => thread(walk, session, name);
    return { name: `snapshot ${verb}`, runsAlone: true, run } satisfies Call;
  };
  return {
    create: change("create", create),
    restore: change("restore", restore),
    delete: change("delete", remove),
    list(options?: unknown): Call {
      const show = showing(options);
      return { name: "snapshot list", run: (walk) => list(walk, show) };
    },
    diff(first: unknown, second?: unknown, options?: unknown): Call {
      const [name, show] = [toName(first), showing(options)];
      const other = second === undefined || second === null ? undefined : toName(second, "other");
      return { name: "diff", run: (walk) => compare(walk, show, name, other) };
    },
  };
}

/** @internal */
export function snapshotsOver(platform: Platform, session: Session): Snapshots {
  const calls: Record<string, (...args: unknown[]) => Call> = snapshotCalls(platform, session);
  const forms = Object.entries(calls).flatMap(([name, call]) => [
    [name, async (...args: unknown[]) => session.promise(call(...args))],
    [`${name}Sync`, (...args: unknown[]) => session.now(call(...args))],
  ]);
  return Object.fromEntries(forms);
}
