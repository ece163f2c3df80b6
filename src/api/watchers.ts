/** Who watches which inodes, for `watch`. As with inotify, a watch stays with what is renamed. */
import type { Location } from "../core/filesys/rename.js";
import { reopenByNumber } from "../core/inode/reopen.js";
import type { Volume } from "../core/volume.js";
import { FsError } from "../device/errors.js";
import { DOT_DOT, KEY } from "../format/directory-node.js";
import { ROOT_INODE } from "../format/layout.js";
import { isFrozen } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import type { Anchor } from "./anchors.js";

export interface Watcher {
  anchor: Anchor;
  isRecursive: boolean;
  /** It is called inside a thread. `names` lead from what is watched; none means itself. */
  notify(event: "rename" | "change", names: Buffer[]): void;
  close(): void;
}

export type Tell = (watcher: Watcher, ...news: Parameters<Watcher["notify"]>) => void;

const atOnce: Tell = (watcher, event, names) => watcher.notify(event, names);

export class Watchers {
  readonly all = new Set<Watcher>();

  constructor(private readonly volume: Volume) {}

  get hasWatchers(): boolean {
    return this.all.size > 0;
  }

  *announce(
    event: "rename" | "change",
    { parent, name }: Location,
    number?: number,
    tell = atOnce,
  ): Thread<void> {
    for (const watcher of this.all) {
      if (watcher.anchor.number === number) tell(watcher, event, []);
      else if (watcher.anchor.number === parent) tell(watcher, event, [name]);
    }
    // The root does not list the directory of snapshots, so its watchers hear nothing of that.
    if (isFrozen(parent) || ![...this.all].some((watcher) => watcher.isRecursive)) return;
    const { filesys, inodes } = this.volume;
    // An open file may have outlived the directory that it was opened in.
    if (!(yield* reopenByNumber(this.volume, parent))) return;
    const held = [parent];
    const names = [name];
    try {
      for (let below = parent; below !== ROOT_INODE; below = held.at(-1)!) {
        const above = yield* filesys.lookup(below, DOT_DOT);
        if (!above || held.push(above.number) > new Set(held).size) return;
        yield* filesys.list(
          above.number,
          KEY.dotDot + 1,
          (entry) => entry.target !== below || !names.unshift(entry.name),
        );
        for (const watcher of this.all) {
          if (watcher.isRecursive && watcher.anchor.number === above.number)
            tell(watcher, event, [...names]);
        }
      }
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
    } finally {
      for (const inode of held) inodes.release(inode);
    }
  }
}
