/**
 * Walks that tell of each name that they seek. The library starts a walk at its last name if it
 * remembers where the rest leads. These do so too, to count as it does, but still tell of the rest.
 */
import { PathCache, type Trail } from "../../api/path-cache.js";
import { type Found, SLASH, Walk } from "../../api/walk.js";
import type { Volume } from "../../core/volume.js";
import { ROOT_INODE } from "../../format/layout.js";
import type { Task, Thread } from "../../threads/thread.js";
import type { Lookup } from "./film.js";

function namesOf(last?: Trail): string[] {
  const names: string[] = [];
  for (let trail = last; trail; trail = trail.above) names.push(`${trail.name}`);
  return names.reverse();
}

export function watchWalks(
  volume: Volume,
  watcher: (lookup: Lookup) => void,
  beforeWalk: () => void,
): new (
  start: number,
) => Walk {
  const { filesys, scheduler } = volume;
  const paths = new PathCache(volume);
  const answers = new Map<string, number | undefined>();
  const latest = new WeakMap<Task, Lookup>();
  const tell = (lookup: Omit<Lookup, "before">): void => {
    latest.set(scheduler.current, { ...lookup, before: latest.get(scheduler.current) });
    watcher(latest.get(scheduler.current)!);
  };

  const lookup = filesys.lookup.bind(filesys);
  filesys.lookup = function* (directory, name) {
    const inode = yield* lookup(directory, name);
    answers.set(`${directory}/${name}`, inode?.number);
    tell({ directory, name: `${name}`, found: inode?.number });
    return inode;
  };

  return class WatchedWalk extends Walk {
    constructor(private readonly start: number) {
      super(volume, start, undefined, paths);
    }

    override *find(path: Buffer, options: { follow: boolean }): Thread<Found> {
      beforeWalk();
      let directory = path[0] === SLASH ? ROOT_INODE : this.start;
      const lead = path
        .toString("latin1")
        .replace(/\/+$/, "")
        .replace(/[^/]*$/, "");
      latest.delete(scheduler.current);
      for (const name of namesOf(paths.known.get(`${directory} ${lead}`)?.trail)) {
        // After a link to an absolute path, the trail starts at the root.
        if (!answers.get(`${directory}/${name}`)) directory = ROOT_INODE;
        const found = answers.get(`${directory}/${name}`);
        tell({ directory, name, found, isRemembered: true });
        directory = found ?? directory;
      }
      return yield* super.find(path, options);
    }
  };
}
