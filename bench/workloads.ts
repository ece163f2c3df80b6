/** The work. Each workload gets a new filesystem, and times its rows with `time(row, work)`. */
import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { dirname, join } from "node:path";
import { MIB, PAGE, readAt, SmallFiles, scatteredPages, steps, writeAt } from "./io.js";
import { run } from "./systems.js";

const LARGE = 256 * MIB;
const RANDOM_PAGES = 8192;
const SMALL_FILES = 5000;
const APPENDS = 1000;

/** Each row: what it counts, how many of those it does, and the least ratio that is our goal. */
export const ROWS = {
  "sequential write": { unit: "MiB", amount: LARGE / MIB, goal: 1.2 },
  "cold sequential read": { unit: "MiB", amount: LARGE / MIB, goal: 1 },
  "cold random 4 KiB reads": { unit: "reads", amount: RANDOM_PAGES, goal: 1 },
  "random 4 KiB writes": { unit: "writes", amount: RANDOM_PAGES, goal: 1 },
  "create 2 KB files": { unit: "files", amount: SMALL_FILES, goal: 1.2 },
  "read them the first time": { unit: "files", amount: SMALL_FILES },
  "read them again, warm": { unit: "files", amount: SMALL_FILES, goal: 5 },
  "cold ls -lR": { unit: "files", amount: SMALL_FILES, goal: 1.5 },
  "unlink them": { unit: "files", amount: SMALL_FILES, goal: 1 },
  "untar a source tree": { unit: "trees", amount: 1, goal: 1.2 },
  "git status": { unit: "runs", amount: 1, goal: 1.2 },
  "cold git status": { unit: "runs", amount: 1, goal: 1.2 },
  "four processes at once": { unit: "runs", amount: 1, goal: 1.2 },
  "append and fsync": { unit: "appends", amount: APPENDS, goal: 1, peers: ["ext4"] },
};

/** Real source that every machine with Node has: npm's own. */
export function sourceArchive(scratch) {
  const archive = join(scratch, "npm.tar");
  const npm = join(run("npm", "root", "--global").trim(), "npm");
  if (!fs.existsSync(archive))
    run("tar", "-cf", archive, "--owner=0", "--group=0", "-C", dirname(npm), "npm");
  return { archive, original: npm };
}

export function commitAll(tree) {
  const git = (...args) => run("git", "-C", tree, "-c", "gc.auto=0", ...args);
  git("init", "-q");
  git("add", "-A");
  git("-c", "user.name=bench", "-c", "user.email=bench@example.com", "commit", "-qm", "all");
  return () => assert.equal(git("status", "--porcelain"), "");
}

export const WORKLOADS = {
  async large(mount, time) {
    const path = join(mount.directory, "large");
    await time("sequential write", () => writeAt(path, "w", steps(LARGE, MIB), MIB));
    await mount.remount();
    await time("cold sequential read", () => readAt(path, steps(LARGE, MIB), MIB));
    await mount.remount();
    await time("cold random 4 KiB reads", () =>
      readAt(path, scatteredPages(LARGE, RANDOM_PAGES, 1), PAGE),
    );
    const pages = scatteredPages(LARGE, RANDOM_PAGES, 2);
    await time("random 4 KiB writes", () => writeAt(path, "r+", pages, PAGE, { version: 1 }));
    await mount.remount();
    readAt(path, pages, PAGE, 1);
  },

  async small(mount, time) {
    const root = join(mount.directory, "small");
    const files = new SmallFiles(root, SMALL_FILES);
    await time("create 2 KB files", () => mount.flush(files.create()));
    await time("read them the first time", () => files.read());
    await time("read them again, warm", () => files.read());
    await mount.remount();
    await time("cold ls -lR", () =>
      assert.equal(run("ls", "-lR", root).match(/ 2000 /g).length, SMALL_FILES),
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
    await mount.remount();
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
    await time("append and fsync", () =>
      writeAt(path, "a", steps(APPENDS * PAGE, PAGE), PAGE, { syncEach: true }),
    );
    await mount.remount();
    readAt(path, steps(APPENDS * PAGE, PAGE), PAGE);
  },
};
