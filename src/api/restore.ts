/**
 * Going back to a snapshot under a program that is running. It runs alone. To watchers and working
 * directories it looks as if calls had removed, made, renamed and changed the files.
 */
import { type Difference, diff } from "../core/snapshots/diff.js";
import type { Volume } from "../core/volume.js";
import { errnoOf, FsError } from "../device/errors.js";
import { ROOT_INODE } from "../format/layout.js";
import { isFrozen } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import { NOWHERE } from "./anchors.js";
import type { Session } from "./session.js";
import { Walk } from "./walk.js";
import type { Tell } from "./watchers.js";

/** Whatever refers to an inode, but for an anchor and for this call's walk, is a descriptor. */
function checkNothingOpen({ volume: { inodes }, anchors }: Session): void {
  const { length } = inodes.open.keys().filter((number) => {
    const known = Number(anchors.has(number)) + Number(number === ROOT_INODE);
    return !isFrozen(number) && inodes.open.get(number)!.references > known;
  });
  if (length === 0) return;
  const open = length === 1 ? "a file is open" : `${length} files are open`;
  throw new FsError("EBUSY", `${open}; close every descriptor, file handle and stream first`);
}

/** Damage to the live tree is a reason to restore, so it only makes watchers hear less. */
function* unlessDamaged<T>(thread: Thread<T>): Thread<T | undefined> {
  try {
    return yield* thread;
  } catch (error) {
    if (!errnoOf(error)) throw error;
    return undefined;
  }
}

/** Announces the paths that the volume has now, in the state before the restore or after it. */
function* announce(session: Session, changes: Difference[], isRestored: boolean, tell: Tell) {
  for (const { kind, path, from = path } of changes) {
    const event = kind === "changed" ? "change" : "rename";
    const ofPath = new Walk(session.volume).during(function* (walk) {
      const found = yield* walk.findExisting(isRestored ? from : path, { follow: false });
      yield* session.watchers.announce(event, found, found.inode.number, tell);
    });
    if (kind !== (isRestored ? "added" : "removed")) yield* unlessDamaged(ofPath);
  }
}

function* settle({ disk: { transactions } }: Volume): Thread<void> {
  if (!transactions.writable) throw new FsError("EROFS");
  yield* transactions.background.finish();
}

export function* restore(walk: Walk, session: Session, name: Buffer): Thread<void> {
  const { volume, watchers, anchors } = session;
  volume.snapshots.named(name);
  yield* settle(volume);
  checkNothingOpen(session);

  const watching = [...watchers.all].filter(({ anchor }) => anchor.number !== NOWHERE);
  const changes = (watching.length > 0 && (yield* unlessDamaged(diff(volume, name)))) || [];
  // Each watcher hears of a path once, and only if the restore succeeds.
  const news = new Map(watching.map((watcher) => [watcher, new Map<string, () => void>()]));
  const tell: Tell = (watcher, event, names) => {
    const key = [event, ...names.map((part) => part.toString("latin1"))].join("/");
    news.get(watcher)?.set(key, () => watcher.notify(event, names));
  };
  yield* announce(session, changes, false, tell);
  walk.forgetPaths();
  yield* anchors.across(volume.snapshots.restore(name));
  yield* announce(session, changes, true, tell);
  for (const [watcher, events] of news) {
    if (watcher.anchor.number === NOWHERE) tell(watcher, "rename", []);
    for (const notify of events.values()) notify();
  }
}
