/** Runs every cell of the table in docs/safety.md, and the other ways in which data was at risk. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { askMount } from "../../dist/daemon/control/client.js";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import {
  attempt,
  listing,
  mounted,
  mountTest,
  NOBODY,
  newImage,
  npmDirectory,
  pintosfs,
  REPOSITORY,
  run,
  start,
  tryPintosfs,
  until,
} from "../support/mounts.js";
import { throughMapping } from "../support/syscalls.js";
import { defer, MIB, noise } from "../support/test.js";

const BYTES = noise(70_000);
const MOUNTS = {
  "the default": {},
  "`-o direct_io`": { flags: ["-o", "direct_io"] },
  "`-o writeback_cache`": { flags: ["-o", "writeback_cache"] },
  "`--driver fuse-native`": { flags: ["--driver", "fuse-native"] },
  "the `pintos` profile": { profile: "pintos" },
  "`-o blkdev`, or root's mount of a block device": { flags: ["-o", "blkdev"] },
};

const statusOf = ({ directory }) => askMount(directory, "status");
const write = (path, ...flags) =>
  run("dd", [`of=${path}`, "bs=16k", "iflag=fullblock", ...flags], { input: BYTES });

function kill(volume, pid) {
  process.kill(pid, "SIGKILL");
  run("umount", ["-cif", volume.directory]);
}

/** Each writes a file, and then does what the column is named for. */
const WAYS = {
  "`fsync`": (path) => write(path, "conv=fsync"),
  "`O_SYNC`, `O_DSYNC`": (path) => write(path, "oflag=dsync"),
  "`sync`, `sync -f`": (path, volume) => write(path) || run("sync", ["-f", volume.directory]),
  "`umount`": (path, volume) => write(path) || run("umount", [volume.directory]),
  "`pintosfs umount`": (path, volume) => write(path) || volume.unmount(),
};

function cellsOf(row) {
  const table = fs.readFileSync(join(REPOSITORY, "docs/safety.md"), "utf8").split("\n");
  const [heads, cells] = ["kind of mount", row].map((first) =>
    table
      .find((line) => line.startsWith(`| ${first} |`))
      .slice(2, -2)
      .split(" | ")
      .slice(1),
  );
  assert.deepEqual(heads, Object.keys(WAYS));
  return heads.map((head, column) => [head, cells[column]]);
}

for (const [row, options] of Object.entries(MOUNTS)) {
  mountTest(`each way to sync keeps the promise of the manual, in ${row}`, async (t) => {
    const volume = newImage(t, { ...options, size: "16M" });
    for (const [index, [way, promise]] of cellsOf(row).entries()) {
      const { pid } = statusOf(volume.mount());
      WAYS[way](volume.path(`${index}`), volume);
      assert.match(promise, /^(durable|in 0\.25 s|in 5 s|seen)$/);
      // How soon is for write-behind.test.js, which has a clock of its own.
      if (/^in /.test(promise)) await until(() => statusOf(volume).statistics.journal.commits > 0);
      if (mountOn(volume.directory)) kill(volume, pid);
      const copy = join(volume.home, "copy.img");
      run("cp", [volume.image, copy]);
      const kept = tryPintosfs(["cat", `${copy}:/${index}`], { encoding: "buffer" }).stdout;
      assert.ok(kept.equals(BYTES), `${way}: ${kept.length} bytes were kept`);
    }
  });
}

for (const options of ["defaults", "direct_io", "writeback_cache"]) {
  mountTest(`a synchronous write is durable by every route, under ${options}`, (t) => {
    const volume = newImage(t, { size: "16M", flags: ["-o", options] });
    const routes = [["psync"], ["pvsync2"], ["libaio", "--direct=1"], ["psync", "--direct=1"]];
    for (const [index, [engine, ...more]] of routes.entries()) {
      const { pid } = statusOf(volume.mount());
      const job = [
        "--name=w",
        "--rw=write",
        "--size=64k",
        "--fallocate=none",
        "--buffer_pattern=0x61",
      ];
      const sync = `--sync=${index % 2 ? "dsync" : "sync"}`;
      run("fio", [
        ...job,
        sync,
        `--ioengine=${engine}`,
        `--filename=${volume.path(`${index}`)}`,
        ...more,
      ]);
      const { commits } = statusOf(volume).statistics.journal;
      kill(volume, pid);
      assert.ok(commits >= 16, `${engine}: ${commits} commits for 16 writes`);
      assert.equal(pintosfs("cat", `${volume.image}:/${index}`), "a".repeat(65536));
    }
  });

  mountTest(`a write takes setuid and capabilities from a file, under ${options}`, (t) => {
    const volume = mounted(t, { flags: ["-o", `${options},allow_other,suid`] });
    const file = volume.path("program");
    for (const change of ['echo more >> "$0"', 'truncate -s 1 "$0"', 'fallocate -l 9000 "$0"']) {
      fs.writeFileSync(file, "text");
      fs.chmodSync(file, 0o6777);
      run("setcap", ["cap_net_raw+ep", file]);
      run("sh", ["-c", change, file], { uid: NOBODY, gid: NOBODY });
      assert.deepEqual(
        [fs.statSync(file).mode & 0o7777, run("getcap", [file])],
        [0o777, ""],
        change,
      );
    }
    volume.finish();
  });

  mountTest(`cp copies what only the kernel has so far, under ${options}`, async (t) => {
    const volume = mounted(t, { flags: ["-o", options] });
    const [file, copy] = [volume.path("sparse"), join(volume.home, "copy")];
    // The copier starts first, since closing a descriptor that it inherited would send the pages.
    const copier = start(t, "sh", ["-c", 'read go; cp "$0" "$1"', file, copy], { stdio: "pipe" });
    const fd = fs.openSync(file, "w+");
    defer(t, () => fs.closeSync(fd));
    fs.ftruncateSync(fd, 8 * MIB);
    fs.writeSync(fd, BYTES, 0, 5000, MIB);
    throughMapping(fd, 5 * MIB, BYTES, "write", { sync: false });
    copier.stdin.end("\n");
    assert.deepEqual(await copier.ended, [0, null]);
    assert.ok(fs.readFileSync(copy).equals(fs.readFileSync(file)));
    assert.ok(fs.statSync(copy).blocks * 512 < MIB, "the holes should stay holes");
  });
}

mountTest(
  "a read that follows an asynchronous direct write sees it, though others raced it",
  (t) => {
    const volume = mounted(t);
    const file = volume.path("raced");
    fs.writeFileSync(file, Buffer.alloc(MIB));
    for (const letter of "abcd") {
      const writer = [
        "--name=w",
        "--rw=randwrite",
        "--direct=1",
        "--ioengine=libaio",
        "--iodepth=16",
      ];
      const pattern = `--buffer_pattern=0x${letter.charCodeAt(0).toString(16)}`;
      const reader = ["--name=r", "--rw=randread", "--loops=8"];
      run("fio", [`--filename=${file}`, "--size=1m", ...writer, pattern, ...reader]);
      assert.ok(fs.readFileSync(file).equals(Buffer.alloc(MIB, letter)), letter);
    }
    volume.finish();
  },
);

mountTest("a copy of the image, taken as umount returns, holds a whole real tree", (t) => {
  const volume = mounted(t);
  const [copy, out] = [join(volume.home, "copy.img"), join(volume.home, "out")];
  run("cp", ["-a", npmDirectory(), volume.path("npm")]);
  run("sh", ["-c", 'umount "$0" && cp "$1" "$2"', volume.directory, volume.image, copy]);
  assert.match(pintosfs("fsck", copy), /: clean/);
  pintosfs("cp", "-r", `${copy}:/npm`, out);
  run("diff", ["-r", npmDirectory(), out]);
  assert.deepEqual(listing(out), listing(npmDirectory()));
});

for (const driver of ["direct", "fuse-native"]) {
  mountTest(
    `a copy of the program can mount over itself, and ends when told (${driver})`,
    async (t) => {
      const volume = newImage(t);
      for (const part of ["bin", "dist", "package.json"])
        run("cp", ["-a", join(REPOSITORY, part), volume.directory]);
      fs.mkdirSync(volume.path("node_modules"));
      for (const name of fs.readdirSync(join(REPOSITORY, "node_modules"))) {
        fs.symlinkSync(join(REPOSITORY, "node_modules", name), volume.path("node_modules", name));
      }
      const flags = ["-f", "--driver", driver, "--log-level", "debug"];
      const args = [
        volume.path("bin/pintosfs.cjs"),
        "mount",
        volume.image,
        volume.directory,
        ...flags,
      ];
      const env = { PATH: `${volume.directory}:${process.env.PATH}` };
      const server = start(t, process.execPath, args, { env });
      // No signal frees a process that waits for its own mount, but cutting the connection does.
      const watchdog = start(t, "sh", ["-c", 'sleep 20; exec umount -cifl "$0"', volume.directory]);
      await until(() => mountOn(volume.directory));
      write(volume.path("file"));
      assert.equal(attempt("stat", [volume.path("missing")]).status, 1);
      pintosfs("stats", volume.directory, "--reset");
      await sleep(300);
      server.kill("SIGTERM");
      assert.deepEqual([await server.ended, watchdog.exitCode], [[0, null], null]);
      assert.equal(pintosfs("stat", "-c", "%s", `${volume.image}:/file`), `${BYTES.length}\n`);
    },
  );
}
