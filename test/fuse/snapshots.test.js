/** `/.snapshots` through real mounts. */
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { constants } from "node:os";
import { join } from "node:path";
import { IncomingWrites } from "../../dist/fuse/incoming-writes.js";
import { InodeNumbers } from "../../dist/fuse/inode-numbers.js";
import { Scheduler, yieldToEventLoop } from "../../dist/threads/thread.js";
import {
  assertRefused,
  attempt,
  listing,
  mounted,
  mountTest,
  NOBODY,
  pintosfs,
  run,
  start,
  tryPintosfs,
} from "../support/mounts.js";
import { getxattr, handleOf, openByHandle, throughMapping } from "../support/syscalls.js";
import { KIB, MIB, noise, test, withFile } from "../support/test.js";

const NATIVE = ["--driver", "fuse-native"];
const WRITEBACK = ["-o", "writeback_cache"];
/** Node has no name for it. */
const STALE = { errno: -constants.errno.ESTALE };
const text = (path) => fs.readFileSync(path, "utf8");
const shell = (cwd, script) => run("bash", ["-ec", script], { cwd });
const snapshot = (volume, verb, name) => pintosfs("snapshot", verb, volume.directory, name);

function testEachMount(name, mounts, body) {
  for (const flags of mounts) {
    mountTest(`${name} (${flags[1] ?? "direct"})`, async (t) => {
      const volume = mounted(t, { flags });
      await body(volume, flags);
      volume.unmount();
      assert.match(pintosfs("fsck", volume.image), /: clean/);
    });
  }
}

testEachMount("programs read a snapshot as the tree was", [[], NATIVE], (volume) => {
  const { home, directory, path } = volume;
  fs.writeFileSync(path("data"), noise(300 * KIB));
  shell(
    directory,
    `mkdir -p d/e; echo old > d/f; ln d/f d/g; ln -s d/f link; mkfifo pipe; cp /bin/echo .
    truncate -s 2M sparse; chmod 640 d/f; setfattr -n user.a -v old d/f; cp -a . ../before`,
  );
  snapshot(volume, "create", "a");
  shell(directory, "echo new > d/f; setfattr -n user.a -v new d/f; rm -r echo link d/e");
  fs.writeFileSync(path("data"), noise(300 * KIB, 2), { flag: "r+" });

  const frozen = path(".snapshots/a");
  shell(
    home,
    `cp -a mnt/.snapshots/a by-cp; rsync -aH mnt/.snapshots/a/ by-rsync
    mkdir by-tar; tar cC mnt/.snapshots/a . | tar xC by-tar`,
  );
  const format = "%P %y %m %U %l %n";
  for (const copy of [frozen, ...["by-cp", "by-rsync", "by-tar"].map((to) => join(home, to))]) {
    run("diff", ["-r", "--no-dereference", "-x", "pipe", join(home, "before"), copy]);
    assert.deepEqual(listing(copy, format), listing(join(home, "before"), format));
  }
  assert.match(attempt("diff", ["-rq", frozen, directory]).stdout, /a\/data and .* differ/);
  assert.equal(run(join(frozen, "echo"), ["ran"]), "ran\n");
  assert.equal(shell(frozen, "getfattr --only-values -n user.a d/f"), "old");
  assert.equal(shell(frozen, "cd -P d/e; /bin/pwd"), `${frozen}/d/e\n`);
  assert.doesNotMatch(run("find", [directory]), /snapshots/);

  // A 32-bit program cannot take a longer number, and cp goes by it to tell two files apart.
  const numbers = shell(directory, "find . .snapshots ! -name g -printf '%i\\n'").split("\n");
  assert.equal(new Set(numbers).size, numbers.length);
  assert.ok(Math.max(...numbers) < 2 ** 32);
  shell(directory, "cp .snapshots/a/d/f d/f");
  assert.equal(text(path("d/g")), "old\n");
});

test("inode numbers that do not fit in 32 bits stay apart", () => {
  const numbers = new InodeNumbers({ blockCount: 2 ** 30 });
  const all = [0, 1, 2, 3, 4].flatMap((id) => [5, 2 ** 30 + 5].map((at) => id * 2 ** 32 + at));
  assert.equal(new Set(all.map((number) => numbers.shown(number))).size, all.length);
  for (const short of all.slice(2).map((number) => numbers.shownShort(number)))
    assert.ok(short >= 2 ** 31 && short < 2 ** 32);
});

testEachMount("nothing changes a snapshot", [[], WRITEBACK, NATIVE], (volume, flags) => {
  const { path } = volume;
  const contents = noise(8 * KIB);
  fs.writeFileSync(path("f"), contents);
  snapshot(volume, "create", "a");
  const [frozen, file] = [path(".snapshots/a"), path(".snapshots/a/f")];
  for (const change of [
    () => fs.writeFileSync(file, "x"),
    () => fs.writeFileSync(file, "x", { flag: "r+" }),
    () => fs.appendFileSync(file, "x"),
    () => fs.chmodSync(file, 0o600),
    () => fs.utimesSync(file, 1, 1),
    () => fs.unlinkSync(file),
    () => fs.renameSync(file, path("g")),
    () => fs.renameSync(path("f"), file),
    () => fs.linkSync(path("f"), join(frozen, "g")),
    () => fs.writeFileSync(join(frozen, "g"), ""),
    () => fs.mkdirSync(path(".snapshots/b")),
    () => fs.rmdirSync(frozen),
    () => fs.renameSync(path(".snapshots"), path("moved")),
  ]) {
    assert.throws(change, { code: "EROFS" }, `${change}`);
    assert.deepEqual(fs.readFileSync(file), contents, `${change}`);
  }
  if (flags.length > 0) return assert.throws(() => fs.openSync(file, "r+"), { code: "EROFS" });
  // The mount hears of no opens here, so the kernel takes the store.
  const whileMapped = () => {
    const reader = fs.openSync(file, "r");
    const seen = fs.readFileSync(reader);
    assert.throws(() => fs.closeSync(reader), { code: "EIO" });
    assert.deepEqual(seen, contents);
  };
  withFile(file, "r+", (fd) => {
    const mapped = throughMapping(fd, 0, Buffer.alloc(contents.length), "read");
    assert.deepEqual(mapped, contents);
    throughMapping(fd, 0, Buffer.from("stored"), "write", { sync: false, whileMapped });
  });
});

testEachMount("the kernel keeps nothing stale of snapshots", [[], NATIVE], (volume, flags) => {
  const { path } = volume;
  const names = () => fs.readdirSync(path(".snapshots"));
  const isThere = (...paths) => paths.map((one) => fs.existsSync(path(one)));
  assert.deepEqual(isThere(".snapshots", ".pintosfs-snapshots"), [false, false]);
  fs.writeFileSync(path("f"), "first");
  snapshot(volume, "create", "a");
  assert.deepEqual(isThere(".pintosfs-snapshots/a", ".snapshots/b"), [true, false]);
  assert.deepEqual(names(), ["a"]);
  withFile(path(".snapshots/a"), "r", (directory) => {
    snapshot(volume, "create", "b");
    assert.equal(fs.readlinkSync(`/proc/self/fd/${directory}`), path(".snapshots/a"));
  });
  assert.deepEqual([names(), fs.statSync(path(".snapshots")).nlink], [["a", "b"], 4]);

  fs.writeFileSync(path("f"), "again");
  const read = (fd) => fs.readSync(fd, Buffer.alloc(2), 0, 2, 0);
  withFile(path(".snapshots/a/f"), "r", (fd) => {
    // fuse-native cannot take back the pages of an open file.
    if (flags !== NATIVE) assert.equal(read(fd), 2);
    snapshot(volume, "delete", "a");
    assert.deepEqual([names(), isThere(".snapshots/a/f")], [["b"], [false]]);
    snapshot(volume, "create", "a");
    assert.throws(() => read(fd), STALE);
  });
  assert.deepEqual(
    [text(path(".snapshots/a/f")), text(path(".snapshots/b/f"))],
    ["again", "first"],
  );
  for (const name of names()) snapshot(volume, "delete", name);
  assert.deepEqual(isThere(".snapshots", ".pintosfs-snapshots"), [false, false]);
  fs.mkdirSync(path(".snapshots"));
});

/** Closing a file writes it back, and so does starting a program, so another process holds them. */
const HOLDER = `
  import fs from "node:fs";
  import { throughMapping } from "${new URL("../support/syscalls.js", import.meta.url)}";
  const files = process.argv.slice(1).map((path) => fs.openSync(path, "w+"));
  for (const fd of files) fs.writeSync(fd, Buffer.alloc(${MIB}, 1));
  const store = ([fd, ...rest]) => {
    if (!fd) return fs.writeSync(1, "ready") && fs.readSync(0, Buffer.alloc(1));
    const whileMapped = () => store(rest);
    throughMapping(fd, 0, Buffer.alloc(${MIB / 2}, 2), "write", { sync: false, whileMapped });
  };
  store(files);`;

for (const flags of [[], WRITEBACK, NATIVE]) {
  mountTest(`a snapshot holds what the kernel had cached (${flags[1] ?? "direct"})`, async (t) => {
    const volume = mounted(t, { flags });
    const names = Array.from({ length: flags === NATIVE ? 12 : 64 }, (_, index) => `${index}`);
    const args = ["--input-type=module", "-e", HOLDER, ...names];
    const holder = start(t, process.execPath, args, { cwd: volume.directory, stdio: "pipe" });
    await once(holder.stdout, "data");
    snapshot(volume, "create", "a");
    holder.stdin.end();
    await holder.ended;
    const expected = Buffer.alloc(MIB, 1).fill(2, 0, MIB / 2);
    for (const name of names)
      assert.ok(fs.readFileSync(volume.path(".snapshots/a", name)).equals(expected), name);
    volume.finish();
  });
}

test("a stream of small writes that never ends does not hold up a snapshot", async () => {
  const [writes, scheduler] = [new IncomingWrites(Number.POSITIVE_INFINITY), new Scheduler()];
  let isDrained = false;
  const draining = scheduler.run({ name: "drain" }, writes.drain()).then(() => {
    isDrained = true;
  });
  let count = 0;
  for (; !isDrained; count++)
    await scheduler.run({ name: "write" }, writes.track(0, 1, yieldToEventLoop()));
  await draining;
  assert.ok(count >= 256, `it waited for only ${count} writes`);
});

mountTest("a snapshot keeps permissions and handles, and only the owner manages them", (t) => {
  const volume = mounted(t, { flags: ["-o", "allow_other"] });
  const { directory, path } = volume;
  shell(
    directory,
    `for name in open secret listed; do echo $name > $name; done; chmod 600 secret listed
    setfacl -m u:${NOBODY}:r listed`,
  );
  snapshot(volume, "create", "a");
  shell(directory, "chmod 644 secret; setfacl -b listed; chmod 600 open");
  const nobody = { uid: NOBODY, gid: NOBODY, cwd: path(".snapshots/a") };
  assert.equal(attempt("cat", ["open", "secret", "listed"], nobody).stdout, "open\nlisted\n");
  assert.match(run("getfacl", ["-n", "listed"], nobody), new RegExp(`user:${NOBODY}:r--`));
  const asking = attempt("getfattr", ["-n", "system.pintosfs.name.0.61", directory], nobody);
  assert.match(asking.stderr, /not permitted/);

  const handle = handleOf(path(".snapshots/a/open"));
  volume.unmount();
  volume.mount();
  const fd = openByHandle(directory, handle);
  assert.equal(text(fd), "open\n");
  fs.closeSync(fd);
  snapshot(volume, "delete", "a");
  snapshot(volume, "create", "a");
  assert.throws(() => openByHandle(directory, handle), { code: "ESTALE" });

  volume.unmount();
  volume.mount("--read-only");
  assert.equal(text(path(".snapshots/a/secret")), "secret\n");
  assertRefused(tryPintosfs(["snapshot", "delete", volume.image, "a"]), /read-only; remount/);
  volume.finish();
});

mountTest("trace, stats and inspect name the blocks of a snapshot", (t) => {
  const volume = mounted(t, { profile: "pintos", size: "16M" });
  const { directory, image, path } = volume;
  fs.writeFileSync(path("f"), noise(4 * KIB));
  snapshot(volume, "create", "a");
  pintosfs("stats", directory, "--reset");
  const trace = pintosfs("trace", directory, "--", "cmp", path(".snapshots/a/f"), path("f"));
  assert.match(trace, /^lookup \/\.snapshots\/a\/f$/m);
  assert.match(trace, /data of \/\.snapshots\/a\/\(inode \d+\) +read from disk/);
  const face = Buffer.alloc(64 * KIB);
  const length = getxattr(directory, "system.pintosfs.face.64", face, face.length);
  assert.ok(JSON.parse(face.subarray(0, length)).slots.some((slot) => slot?.block > 2 ** 32));
  assert.match(pintosfs("inspect", image, "/.snapshots/a/f"), /size +4096/);
  snapshot(volume, "delete", "a");
  pintosfs("trace", directory, "--html", join(volume.home, "replay.html"), "--", "true");
  volume.finish();
});
