/**
 * What Linux programs may expect of any directory. Each case runs as root, in an empty working
 * directory. `needs` names what the fuse-native driver lacks.
 */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { getXattr, listXattrs, makeNode, setTimes } from "../../dist/host/linux/metadata.js";
import { NOBODY, run } from "../support/mounts.js";
import * as sys from "../support/syscalls.js";
import { KIB, MIB, noise, withFile } from "../support/test.js";

export const CASES = [];
const check = (name, body, needs) => CASES.push({ name, body, needs });

const fails = (code, action) =>
  assert.throws(
    action,
    (error) => assert.equal(error.code.replace("EOPNOTSUPP", "ENOTSUP"), code) ?? true,
  );
const modeOf = (path) => fs.statSync(path).mode & 0o7777;
const textOf = (path) => fs.readFileSync(path, "utf8");
const touch = (...paths) => paths.map((path) => fs.writeFileSync(path, `${path}`));

function asNobody(action) {
  process.setegid(NOBODY);
  process.seteuid(NOBODY);
  try {
    action();
  } finally {
    process.seteuid(0);
    process.setegid(0);
  }
}

/** Which of a file's times an action moves. */
async function timesMoved(path, action) {
  const before = fs.lstatSync(path, { bigint: true });
  await sleep(25);
  action();
  const after = fs.lstatSync(path, { bigint: true });
  return ["atime", "mtime", "ctime"]
    .filter((time) => after[`${time}Ns`] !== before[`${time}Ns`])
    .join(" ");
}

check("each misuse of a name gives its errno", () => {
  fs.mkdirSync("full/inner", { recursive: true });
  fs.mkdirSync("empty");
  touch("file");
  fs.symlinkSync("loop", "loop");
  fails("ENOENT", () => fs.statSync("missing"));
  fails("EEXIST", () => fs.mkdirSync("file"));
  fails("ENOTDIR", () => fs.mkdirSync("file/under"));
  fails("ENOTDIR", () => fs.rmdirSync("file"));
  fails("EISDIR", () => fs.unlinkSync("empty"));
  fails("ENOTEMPTY", () => fs.rmdirSync("full"));
  fails("ENOTEMPTY", () => fs.renameSync("empty", "full"));
  fails("EISDIR", () => fs.renameSync("file", "empty"));
  fails("EINVAL", () => fs.renameSync("full", "full/inner/x"));
  fails("EPERM", () => fs.linkSync("empty", "again"));
  fails("ELOOP", () => fs.statSync("loop"));
  fails("ENAMETOOLONG", () => touch("n".repeat(256)));
  fails("ENAMETOOLONG", () => fs.symlinkSync("t".repeat(4096), "link"));
  fails("EFBIG", () => fs.truncateSync("file", 2 ** 52));
});

check("link counts and .. follow links, renames and removals", () => {
  fs.mkdirSync("a/sub", { recursive: true });
  fs.mkdirSync("b");
  touch("file");
  fs.linkSync("file", "b/hard");
  fs.renameSync("a/sub", "b/sub");
  assert.deepEqual(
    ["a", "b", "file"].map((path) => fs.statSync(path).nlink),
    [2, 3, 2],
  );
  assert.equal(fs.statSync("b/hard").ino, fs.statSync("file").ino);
  assert.equal(run("ls", ["-a", "b"]), ".\n..\nhard\nsub\n");
  fs.unlinkSync("file");
  assert.deepEqual([fs.statSync("b/hard").nlink, textOf("b/hard")], [1, "file"]);
});

check("an open file outlives its name", () => {
  touch("old", "new");
  withFile("old", "r+", (fd) => {
    fs.renameSync("new", "old");
    fs.writeSync(fd, noise(100 * KIB), 0, 100 * KIB, 0);
    fs.fsyncSync(fd);
    sys.dropPageCache(fd);
    assert.deepEqual(fs.readFileSync(fd), noise(100 * KIB));
  });
  assert.equal(textOf("old"), "new");
});

check(
  "an unlinked open file has no links, and leaves its directory empty",
  () => {
    touch("file");
    withFile("file", "r", (fd) => {
      fs.unlinkSync("file");
      assert.deepEqual([fs.fstatSync(fd).nlink, fs.readdirSync(".")], [0, []]);
    });
  },
  "unnamed files",
);

check(
  "O_TMPFILE makes a file that can be named later",
  () => {
    withFile(".", sys.O_TMPFILE | fs.constants.O_RDWR, (fd) => fs.writeSync(fd, "dropped"));
    withFile(
      ".",
      sys.O_TMPFILE | fs.constants.O_RDWR,
      (fd) => fs.writeSync(fd, "kept") && sys.linkDescriptor(fd, "named"),
    );
    assert.deepEqual(
      [fs.readdirSync("."), textOf("named"), fs.statSync("named").nlink],
      [["named"], "kept", 1],
    );
  },
  "unnamed files",
);

check("names take 255 bytes, and link targets 4,095", () => {
  const names = ["n".repeat(255), `${"س".repeat(127)}!`, " ", "a\nb", "-", "...", "A", "a"];
  touch(...names);
  assert.deepEqual(fs.readdirSync(".").sort(), names.toSorted());
  fs.symlinkSync("t".repeat(4095), "link");
  assert.deepEqual([fs.readlinkSync("link"), fs.lstatSync("link").size], ["t".repeat(4095), 4095]);
});

check(
  "names and targets need not be UTF-8",
  () => {
    const names = [Buffer.of(0xfe), Buffer.of(0xff), Buffer.alloc(255, 0x80)];
    for (const name of names) fs.symlinkSync(name, name);
    assert.deepEqual(
      fs.readdirSync(".", "buffer").sort(Buffer.compare),
      names.toSorted(Buffer.compare),
    );
    for (const name of names) assert.deepEqual(fs.readlinkSync(name, "buffer"), name);
  },
  "raw names",
);

check(
  "RENAME_NOREPLACE refuses, and RENAME_EXCHANGE swaps",
  () => {
    fs.mkdirSync("a/directory", { recursive: true });
    touch("file");
    fails("EEXIST", () => sys.rename2("file", "a", sys.RENAME.noReplace));
    sys.rename2("file", "moved", sys.RENAME.noReplace);
    fails("ENOENT", () => sys.rename2("moved", "missing", sys.RENAME.exchange));
    sys.rename2("moved", "a/directory", sys.RENAME.exchange);
    assert.deepEqual(
      [textOf("a/directory"), fs.statSync(".").nlink, fs.statSync("a").nlink],
      ["file", 4, 2],
    );
  },
  "rename flags",
);

check("FIFOs, sockets and device nodes can be made and used", async () => {
  run("mkfifo", ["fifo"]);
  withFile("fifo", "r+", (fd) =>
    assert.equal(fs.readSync(fd, Buffer.alloc(9), 0, 9, fs.writeSync(fd, "abc") && null), 3),
  );
  const server = createServer().listen("socket");
  await once(server, "listening");
  assert.ok(fs.statSync("socket").isSocket());
  await once(server.close(), "close");
  makeNode("character", 0o20600, 0x103);
  run("mknod", ["block", "b", "259", "70000"]);
  assert.equal(
    run("stat", ["-c", "%F %t %T", "character", "block"]),
    "character special file 1 3\nblock special file 103 11170\n",
  );
});

check(
  "permissions and owners hold for other users",
  () => {
    fs.mkdirSync("open");
    fs.chmodSync("open", 0o1777);
    fs.writeFileSync("open/private", "", { mode: 0o600 });
    asNobody(() => {
      fails("EACCES", () => touch("here"));
      fails("EACCES", () => textOf("open/private"));
      fails("EPERM", () => fs.chmodSync("open/private", 0o666));
      fails("EPERM", () => fs.unlinkSync("open/private"));
      touch("open/mine");
      fails("EPERM", () => fs.chownSync("open/mine", 0, 0));
    });
    assert.deepEqual(
      [fs.statSync("open/mine").uid, fs.statSync("open/mine").gid],
      [NOBODY, NOBODY],
    );
  },
  "other users",
);

check("a setgid directory passes on its group, and its bit to directories", () => {
  fs.chownSync(".", 0, 4242);
  fs.chmodSync(".", 0o2755);
  touch("file");
  fs.mkdirSync("sub", 0o700);
  assert.deepEqual(
    [fs.statSync("file").gid, fs.statSync("sub").gid, modeOf("sub")],
    [4242, 4242, 0o2700],
  );
});

check("chown takes setuid and setgid away", () => {
  touch("program");
  fs.chmodSync("program", 0o6755);
  fs.chownSync("program", 7, -1);
  assert.deepEqual([modeOf("program"), fs.statSync("program").gid], [0o755, 0]);
});

check(
  "another user's write, truncate or fallocate takes setuid away, and root's does not",
  () => {
    const changes = [
      (fd) => fs.writeSync(fd, "x"),
      (fd) => fs.ftruncateSync(fd, 1),
      (fd) => sys.fallocate(fd, 0, 0, 9000),
    ];
    for (const change of changes) {
      touch("program");
      fs.chmodSync("program", 0o6777);
      withFile("program", "r+", change);
      assert.equal(modeOf("program"), 0o6777);
      asNobody(() => withFile("program", "r+", change));
      assert.equal(modeOf("program"), 0o777);
    }
  },
  "other users",
);

check("each call moves the times that it should", async () => {
  touch("file");
  assert.equal(await timesMoved("file", () => fs.appendFileSync("file", "x")), "mtime ctime");
  assert.equal(await timesMoved("file", () => fs.truncateSync("file", 1)), "mtime ctime");
  assert.equal(await timesMoved("file", () => fs.chmodSync("file", 0o600)), "ctime");
  assert.equal(await timesMoved("file", () => fs.linkSync("file", "hard")), "ctime");
  assert.equal(
    await timesMoved("file", () => sys.setxattr("file", "user.a", Buffer.of(1), 1, 0)),
    "ctime",
  );
  assert.equal(await timesMoved(".", () => fs.renameSync("hard", "moved")), "mtime ctime");
  assert.equal(await timesMoved(".", () => fs.unlinkSync("moved")), "mtime ctime");
  assert.equal(await timesMoved("file", () => fs.statSync("file")), "");
});

check("both times can be set, after 2038 too", () => {
  touch("file");
  fs.utimesSync("file", new Date(1_000_000_000_500), new Date("2100-01-01"));
  const { atimeMs, mtime } = fs.statSync("file");
  assert.deepEqual([atimeMs, mtime], [1_000_000_000_500, new Date("2100-01-01")]);
});

check(
  "times keep nanoseconds, reach before 1970, can be set singly, and include birth",
  () => {
    touch("file");
    setTimes("file", { sec: -86_400, nsec: 1 }, { sec: 1, nsec: 2 });
    run("touch", ["-m", "-d", "@4000000000.123456789", "file"]);
    const { atimeNs, mtimeNs, birthtimeMs } = fs.statSync("file", { bigint: true });
    assert.deepEqual([atimeNs, mtimeNs], [-86_399_999_999_999n, 4_000_000_000_123_456_789n]);
    assert.ok(Math.abs(Number(birthtimeMs) - Date.now()) < 60_000);
  },
  "exact times",
);

check("extended attributes can be set, read, listed and removed", () => {
  touch("file");
  const set = (name, value, flags = 0) => sys.setxattr("file", name, value, value.length, flags);
  set("user.empty", Buffer.alloc(0));
  set("user.long", noise(3000), 1);
  set("trusted.note", noise(5));
  fails("EEXIST", () => set("user.long", noise(1), 1));
  fails("ENODATA", () => set("user.missing", noise(1), 2));
  fails("ENOTSUP", () => set("other.name", noise(1)));
  fails("ENOSPC", () => set("user.huge", noise(60_000)));
  fails("ERANGE", () => sys.getxattr("file", "user.long", Buffer.alloc(10), 10));
  assert.equal(sys.getxattr("file", "user.long", null, 0), 3000);
  assert.deepEqual(
    [getXattr("file", "user.long"), getXattr("file", "user.empty")],
    [noise(3000), Buffer.alloc(0)],
  );
  sys.removexattr("file", "user.long");
  fails("ENODATA", () => getXattr("file", "user.long"));
  assert.deepEqual(listXattrs("file").map(String).sort(), ["trusted.note", "user.empty"]);
});

check(
  "fallocate sets space aside, keeps the size if asked, and punches holes",
  () => {
    withFile("file", "w+", (fd) => {
      sys.fallocate(fd, sys.FALLOC.keepSize, 0, MIB);
      assert.ok(fs.fstatSync(fd).size === 0 && fs.fstatSync(fd).blocks >= MIB / 512);
      sys.fallocate(fd, 0, 0, 512 * KIB);
      assert.deepEqual(fs.readFileSync("file"), Buffer.alloc(512 * KIB));
      fs.writeSync(fd, noise(MIB));
      sys.fallocate(fd, sys.FALLOC.punchHole, 1000, 900_000);
      assert.deepEqual(fs.readFileSync("file"), noise(MIB).fill(0, 1000, 901_000));
      assert.ok(fs.fstatSync(fd).blocks < 400);
      fails("EFBIG", () => sys.fallocate(fd, 0, 2 ** 52, 1));
    });
  },
  "fallocate",
);

check(
  "SEEK_DATA and SEEK_HOLE find the data",
  () => {
    withFile("file", "w+", (fd) => {
      fs.writeSync(fd, noise(8 * KIB), 0, 8 * KIB, MIB);
      fs.ftruncateSync(fd, 9 * MIB);
      const found = [
        [0, "hole"],
        [0, "data"],
        [MIB + 5, "data"],
        [MIB, "hole"],
      ].map(([at, what]) => sys.lseek(fd, at, sys.SEEK[what]));
      assert.deepEqual(found, [0, MIB, MIB + 5, MIB + 8 * KIB]);
      fails("ENXIO", () => sys.lseek(fd, 2 * MIB, sys.SEEK.data));
      fails("ENXIO", () => sys.lseek(fd, 9 * MIB, sys.SEEK.hole));
    });
  },
  "hole seeking",
);

check("a shared writable mapping reaches the file", () => {
  withFile("file", "w+", (fd) => {
    fs.ftruncateSync(fd, 100_000);
    sys.throughMapping(fd, 5000, noise(90_000), "write");
    sys.dropPageCache(fd);
  });
  assert.deepEqual(
    fs.readFileSync("file"),
    Buffer.concat([Buffer.alloc(5000), noise(90_000)], 100_000),
  );
});

check("flock and fcntl locks keep others out", () => {
  withFile("file", "w", (first) =>
    withFile("file", "w", (second) => {
      sys.flock(first, 2);
      fails("EAGAIN", () => sys.flock(second, 2 | 4));
      sys.lockRange(first, 0, 10);
      sys.lockRange(second, 10, 10);
      fails("EAGAIN", () => sys.lockRange(second, 9, 1));
    }),
  );
});

check("O_APPEND from many processes loses nothing", async () => {
  const script =
    'for (let i = 0; i < 150; i++) fs.appendFileSync("log", process.argv[1].repeat(99) + "\\n")';
  await Promise.all(
    [..."abcd"].map((letter) => once(spawn(process.execPath, ["-e", script, letter]), "exit")),
  );
  assert.deepEqual(
    textOf("log").trim().split("\n").sort(),
    [..."abcd"].flatMap((letter) => Array(150).fill(letter.repeat(99))),
  );
});

check("a listing shows each lasting name once while the directory changes", () => {
  const lasting = Array.from({ length: 500 }, (_, index) => `lasting-${index}`.padEnd(120, "x"));
  touch(...lasting, ...lasting.map((name) => `doomed-${name}`));
  const seen = [];
  const directory = fs.opendirSync(".");
  for (let entry = directory.readSync(), step = 0; entry; entry = directory.readSync(), step++) {
    seen.push(entry.name);
    if (step < lasting.length) fs.renameSync(`doomed-${lasting[step]}`, `new-${lasting[step]}`);
  }
  directory.closeSync();
  assert.deepEqual(seen.filter((name) => name.startsWith("lasting")).sort(), lasting.toSorted());
});
