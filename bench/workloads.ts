/** The work. Each workload gets a new filesystem, and times its rows with `time(row, work)`. */
import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { dirname, join } from "node:path";
import { MIB, PAGE, readAt, SmallFiles, scatteredPages, steps, writeAt } from "./io.js";
import { type Mount, run } from "./systems.js";

const LARGE = 256 * MIB;
const RANDOM_PAGES = 8192;
const SMALL_FILES = 5000;
const APPENDS = 1000;

/** For each row: what it counts, and how many of those it does. */
export const ROWS = {
  "sequential write": ["MiB", LARGE / MIB],
  "cold sequential read": ["MiB", LARGE / MIB],
  "cold random 4 KiB reads": ["reads", RANDOM_PAGES],
  "random 4 KiB writes": ["writes", RANDOM_PAGES],
  "create 2 KB files": ["files", SMALL_FILES],
  "read them the first time": ["files", SMALL_FILES],
  "read them again, warm": ["files", SMALL_FILES],
  "cold ls -lR": ["files", SMALL_FILES],
  "unlink them": ["files", SMALL_FILES],
  "untar a source tree": ["trees", 1],
  "git status": ["runs", 1],
  "cold git status": ["runs", 1],
  "four processes at once": ["runs", 1],
  "append and fsync, against ext4": ["appends", APPENDS],
} as const;

/** Neither FUSE peer has a journal to commit, so an fsync is held against the kernel's ext4. */
export const peersOf = (row: string) => (/ext4/.test(row) ? ["ext4"] : ["fuse2fs", "ntfs-3g"]);

export type Timer = (row: keyof typeof ROWS, timed: () => unknown) => Promise<void>;

/** Real source that every machine with Node has: npm's own. */
export function sourceArchive(scratch: string): { archive: string; original: string } {
  const archive = join(scratch, "npm.tar");
  const npm = join(run("npm", "root", "--global").trim(), "npm");
  if (!fs.existsSync(archive))
    run("tar", "-cf", archive, "--owner=0", "--group=0", "-C", dirname(npm), "npm");
  return { archive, original: npm };
}

/** Returns a function that runs `git status`. */
function commitAll(tree: string): () => void {
  const git = (...args: string[]) => run("git", "-C", tree, "-c", "gc.auto=0", ...args);
  git("init", "-q");
  git("add", "-A");
  git("-c", "user.name=bench", "-c", "user.email=bench@example.com", "commit", "-qm", "all");
  return () => assert.equal(git("status", "--porcelain"), "");
}

export const WORKLOADS: Record<string, (mount: Mount, time: Timer) => Promise<void>> = {
  async large(mount, time) {
    const path = join(mount.directory, "large");
    await time("sequential write", () => writeAt(path, "w", steps(LARGE, MIB), MIB));
    await mount.chill();
    await time("cold sequential read", () => readAt(path, steps(LARGE, MIB), MIB));
    await mount.chill();
    await time("cold random 4 KiB reads", () =>
      readAt(path, scatteredPages(LARGE, RANDOM_PAGES, 1), PAGE),
    );
    const pages = scatteredPages(LARGE, RANDOM_PAGES, 2);
    await time("random 4 KiB writes", () => writeAt(path, "r+", pages, PAGE, { version: 1 }));
    await mount.chill();
    readAt(path, pages, PAGE, 1);
  },

  async small(mount, time) {
    const root = join(mount.directory, "small");
    const files = new SmallFiles(root, SMALL_FILES);
    await time("create 2 KB files", () => mount.flush(files.create()));
    await time("read them the first time", () => files.read());
    await time("read them again, warm", () => files.read());
    await mount.chill();
    await time("cold ls -lR", () =>
      assert.equal(run("ls", "-lR", root).match(/ 2000 /g)?.length, SMALL_FILES),
    );
    await time("unlink them", () => mount.flush(files.unlink()));
  },

  async source(mount, time) {
    const { archive, original } = sourceArchive(dirname(mount.directory));
    const tree = join(mount.directory, "npm");
    await time("untar a source tree", () =>
      mount.flush(run("tar", "-xf", archive, "-C", mount.directory)),
    );
    run("diff", "-r", original, tree);
    const status = commitAll(tree);
    status();
    await time("git status", status);
    await mount.chill();
    await time("cold git status", status);
  },

  async parallel(mount, time) {
    const workers = [1, 2, 3, 4].map((index) =>
      fork(new URL("worker.js", import.meta.url), [join(mount.directory, `worker${index}`)]),
    );
    const exits = workers.map(async (worker) =>
      assert.deepEqual(await once(worker, "exit"), [0, null]),
    );
    const heard = () =>
      Promise.race([
        Promise.all(workers.map((worker) => once(worker, "message"))),
        Promise.all(exits),
      ]);
    await heard();
    await time("four processes at once", async () => {
      for (const worker of workers) worker.send("go");
      mount.flush(await heard());
    });
    await Promise.all(exits);
  },

  async append(mount, time) {
    const path = join(mount.directory, "log");
    await time("append and fsync, against ext4", () =>
      writeAt(path, "a", steps(APPENDS * PAGE, PAGE), PAGE, { syncEach: true }),
    );
    await mount.chill();
    readAt(path, steps(APPENDS * PAGE, PAGE), PAGE);
  },
};
