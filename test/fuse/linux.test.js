/** What the rest of a Linux system asks of a filesystem. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { askMount } from "../../dist/daemon/control/client.js";
import { negotiate } from "../../dist/fuse/direct/driver.js";
import { InitIn, MAX_TRANSFER } from "../../dist/fuse/direct/protocol.js";
import { parseMountOptions } from "../../dist/fuse/options.js";
import {
  assertRefused,
  attempt,
  mounted,
  mountTest,
  newImage,
  pintosfs,
  run,
  tryPintosfs,
  unmountAfter,
} from "../support/mounts.js";
import { handleOf, openByHandle } from "../support/syscalls.js";
import { MIB, noise, scratch, test, testEachProfile } from "../support/test.js";

const onHost = (image) => fs.statSync(image).blocks * 512;
const optionsOf = ({ directory }) =>
  run("findmnt", ["-no", "OPTIONS", directory]).trim().split(",");
const forgetAll = ({ directory }) => run("mount", ["-i", "-o", "remount", directory]);

mountTest("uid= and gid= show every file as one user's, and change nothing on disk", (t) => {
  const volume = mounted(t);
  fs.writeFileSync(volume.path("file"), "");
  fs.chownSync(volume.path("file"), 7, 8);
  volume.unmount();
  volume.mount("-o", "uid=1001,gid=1002,allow_other");
  assert.equal(run("stat", ["-c", "%u:%g", volume.path("file")]), "1001:1002\n");
  run("touch", [volume.path("file"), volume.path("new")], { uid: 1001, gid: 1002 });
  volume.finish();
  assert.equal(pintosfs("stat", "-c", "%u:%g", `${volume.image}:/file`), "7:8\n");
});

for (const how of ["-o discard", "trim on a mount", "trim on an image", "fstrim"]) {
  mountTest(`the host gets the space of deleted files back by ${how}`, (t) => {
    const volume = newImage(t, { size: "128M" });
    const empty = onHost(volume.image);
    volume.mount(...(how === "-o discard" ? how.split(" ") : []));
    fs.writeFileSync(volume.path("kept"), noise(50_000));
    assert.notEqual(attempt("dd", ["if=/dev/zero", `of=${volume.path("big")}`, "bs=1M"]).status, 0);
    run("sync", [volume.path("big")]);
    assert.ok(onHost(volume.image) > 100 * MIB);
    fs.rmSync(volume.path("big"));
    if (how === "trim on a mount") pintosfs("trim", volume.directory);
    if (how === "fstrim") run("fstrim", [volume.directory]);
    volume.finish();
    if (how === "trim on an image") pintosfs("trim", volume.image);
    const { logBlocks } = JSON.parse(pintosfs("inspect", volume.image, "--json")).superblock;
    const extra = onHost(volume.image) - empty;
    t.diagnostic(`${extra / 1024} KiB more than a new image`);
    assert.ok(extra < MIB + (how === "-o discard" ? logBlocks * 4096 : 0));
    assert.equal(pintosfs("stat", "-c", "%s", `${volume.image}:/kept`), "50000\n");
  });
}

mountTest("fstrim refuses an impossible range, and claims no more than is free", (t) => {
  const { directory } = mounted(t, { size: "64M" });
  const fstrim = (flags) => attempt("fstrim", ["-v", ...flags.split(" "), directory]);
  for (const flags of ["-o 64M", "-o 18446744073709551615", "-l 0", "-l 4095", "-m 1T"])
    assert.match(fstrim(flags).stderr, /Invalid argument/, flags);
  const trimmed = (flags) => Number(/(\d+) bytes/.exec(fstrim(flags).stdout)[1]);
  const { bfree, bsize } = fs.statfsSync(directory);
  assert.equal(trimmed("-l 1T"), bfree * bsize);
  assert.equal(trimmed("-o 32M -l 1M"), MIB);
  assert.equal(trimmed("-o 32M -l 1M -m 2M"), 0);
});

testEachProfile(
  "all that statfs calls available can be written, also after the mount has grown",
  (t, profile) => {
    const volume = mounted(t, { profile, size: "8M" });
    for (const name of ["first", "second"]) {
      const { bavail, bsize } = fs.statfsSync(volume.directory);
      assert.ok(bavail * bsize > 6 * MIB);
      fs.writeFileSync(volume.path(name), noise(bavail * bsize), { flush: true });
      pintosfs("resize", volume.directory, "+8M");
    }
    volume.finish();
    assert.equal(fs.statSync(volume.image).size, 24 * MIB);
  },
  mountTest,
);

mountTest("the space of a deleted file can be used at once on a full volume", (t) => {
  const volume = mounted(t, { size: "1M" });
  // On one processor, a caller that has priority sends its next request before we read the FORGET.
  const { pid } = askMount(volume.directory, "status");
  const [, cpu] = /(\d+)\s*$/.exec(run("taskset", ["-pc", `${pid}`]));
  run("taskset", ["-apc", cpu, `${pid}`]);
  const script = `for (let round = 0; round < 20; round++) {
    const fill = () => fs.writeFileSync("f" + round, Buffer.alloc(2 ** 20));
    assert.throws(fill, { code: "ENOSPC", syscall: "write" });
    fs.unlinkSync("f" + round);
  }`;
  const first = ["chrt", "--fifo", "1"];
  const isAllowed = attempt("env", [...first, "true"]).status === 0;
  run("taskset", ["-c", cpu, ...(isAllowed ? first : []), process.execPath, "-e", script], {
    cwd: volume.directory,
  });
  volume.finish();
});

mountTest("two partitions of one image work at once, and nothing outside them changes", (t) => {
  const { image, directory, home } = newImage(t);
  const edges = noise(19 * MIB);
  fs.writeFileSync(image, edges);
  run("sfdisk", ["-q", image], { input: "1MiB,8MiB\n10MiB,8MiB\n" });
  const before = fs.readFileSync(image);
  const other = join(home, "other");
  fs.mkdirSync(other);
  unmountAfter(t, other);
  for (const [offset, at] of [
    ["2048s", directory],
    ["10M", other],
  ]) {
    pintosfs("mkfs", image, "--offset", offset, "--force", "-q");
    pintosfs("mount", image, at, "-o", `offset=${offset},discard`);
    attempt("dd", ["if=/dev/urandom", `of=${at}/full`, "bs=1M"]);
    fs.rmSync(`${at}/full`);
    fs.writeFileSync(`${at}/name`, offset);
  }
  for (const [offset, at] of [
    ["2048s", directory],
    ["10M", other],
  ]) {
    pintosfs("umount", at);
    assert.equal(pintosfs("cat", `${image}:/name`, "--offset", offset), offset);
    for (const command of ["trim", "fsck", "info", "df", "inspect"])
      pintosfs(command, image, "--offset", offset);
  }
  assertRefused(tryPintosfs(["resize", image, "+4M", "--offset", "1M"]), /partition/);
  const after = fs.readFileSync(image);
  for (const start of [0, 9 * MIB, 18 * MIB]) {
    assert.ok(after.subarray(start, start + MIB).equals(before.subarray(start, start + MIB)));
  }
});

mountTest("each option reaches the kernel, or is refused by its name", (t) => {
  const volume = newImage(t);
  const shown = "sync,dirsync,noexec,nosymfollow,noatime,nodiratime,lazytime,max_read=65536";
  fs.writeFileSync(volume.path("hidden"), "");
  volume.mount("-o", `${shown},nonempty,fsname=mine,umask=077,x-systemd.automount`);
  assert.deepEqual(
    shown.split(",").filter((name) => !optionsOf(volume).includes(name)),
    [],
  );
  assert.equal(run("findmnt", ["-no", "SOURCE", volume.directory]), "mine\n");
  assert.deepEqual(
    [fs.statSync(volume.directory).mode & 0o777, fs.readdirSync(volume.directory)],
    [0o700, []],
  );
  volume.unmount();
  volume.mount("--driver", "fuse-native").unmount();
  for (const option of ["mand", "quota", "uid=me", "context=x"]) {
    const refusal = tryPintosfs(["mount", volume.image, volume.directory, "-o", option]);
    assertRefused(refusal, new RegExp(`option "${option.split("=")[0]}`));
  }
});

mountTest("a remount to read-only leaves a clean image, and another takes writes again", (t) => {
  const volume = mounted(t);
  fs.writeFileSync(volume.path("before"), "");
  pintosfs("mount", "-o", "remount,ro", volume.directory);
  assert.throws(() => fs.mkdirSync(volume.path("no")), { code: "EROFS" });
  fs.copyFileSync(volume.image, `${volume.image}.copy`);
  assert.equal(JSON.parse(pintosfs("info", `${volume.image}.copy`, "--json")).state, "clean");
  volume.unmount();
  volume.mount("-r");
  pintosfs("mount", volume.image, volume.directory, "-o", "remount,rw");
  fs.writeFileSync(volume.path("after"), "");
  assertRefused(tryPintosfs(["mount", "-o", "remount,direct_io", volume.directory]), /direct_io/);
  volume.finish();
  assert.equal(pintosfs("ls", volume.image), "after\nbefore\n");
});

mountTest("a mount is the upper layer of an overlay, across a remount", (t) => {
  const volume = mounted(t, { flags: ["-o", "allow_other,dev"] });
  const [lower, merged] = [scratch(t), scratch(t)];
  run("sh", ["-c", "mkdir a b; echo low | tee a/x b/y gone old edited"], { cwd: lower });
  const [upper, work] = ["upper", "work"].map((name) =>
    fs.mkdirSync(volume.path(name), { recursive: true }),
  );
  const layers = `lowerdir=${lower},upperdir=${upper},workdir=${work}`;
  const inOverlay = (script) => {
    run("mount", ["-t", "overlay", "overlay", "-o", layers, merged]);
    const said = attempt("sh", ["-ec", script], { cwd: merged });
    run("umount", [merged]);
    return said.stdout + said.stderr;
  };
  assert.equal(inOverlay("rm -r gone a; mkdir a; mv old new; mv b c; echo up >> edited"), "");
  volume.remount();
  assert.equal(
    inOverlay("find . | sort | xargs; cat edited"),
    ". ./a ./c ./c/y ./edited ./new\nlow\nup\n",
  );
  volume.finish();
});

for (const isRemounted of [false, true]) {
  mountTest(
    `chattr protects files and directories ${isRemounted ? "after a remount" : "at once"}`,
    (t) => {
      const volume = mounted(t);
      const works = (line) => attempt("sh", ["-c", line], { cwd: volume.directory }).status === 0;
      assert.ok(works("mkdir id ad; echo 1 | tee i a id/f ad/f; chattr +i i id; chattr +a a ad"));
      if (isRemounted) volume.remount();
      const refused = [
        "echo 2 >> i",
        "rm -f i",
        "mv i j",
        "ln i j",
        "chmod 600 i",
        "touch i",
        "setfattr -n user.x i",
        "echo 2 > a",
        "dd if=i of=a conv=notrunc",
        "rm -f a",
        "touch id/new",
        "rm id/f",
        "rm ad/f",
      ];
      assert.deepEqual(refused.filter(works), []);
      assert.ok(works("echo 2 >> a && touch ad/new && lsattr -l i | grep Immutable"));
      assert.equal(run("cat", ["i", "a"], { cwd: volume.directory }), "1\n1\n2\n");
      assert.ok(works("chattr -i i id && chattr -a a ad && rm -r i a id ad"));
      volume.finish();
    },
  );
}

mountTest("a file handle outlives the kernel's memory and the mount, but not its file", (t) => {
  const volume = mounted(t);
  fs.mkdirSync(volume.path("a/b"), { recursive: true });
  for (const name of ["a/b/kept", "gone"]) fs.writeFileSync(volume.path(name), name);
  const [kept, gone, directory] = ["a/b/kept", "gone", "a/b"].map((name) =>
    handleOf(volume.path(name)),
  );
  const through = (handle, use) => {
    const fd = openByHandle(volume.directory, handle);
    try {
      return use(fd);
    } finally {
      fs.closeSync(fd);
    }
  };
  fs.rmSync(volume.path("gone"));
  for (const forget of [forgetAll, volume.remount, volume.remount]) {
    forget(volume);
    assert.equal(
      through(kept, (fd) => fs.readFileSync(fd, "utf8")),
      "a/b/kept",
    );
    assert.equal(
      through(directory, (fd) => fs.readlinkSync(`/proc/self/fd/${fd}`)),
      volume.path("a/b"),
    );
    assert.throws(() => through(gone, () => {}), { code: "ESTALE" });
    // Another file takes the deleted one's block.
    fs.writeFileSync(fs.mkdtempSync(volume.path("new")).concat("/file"), "");
  }
  volume.finish();
});

mountTest("what the kernel has cached is what a new mount shows", (t) => {
  const volume = mounted(t);
  const view = () =>
    run("sh", ["-c", "ls -Rail --full-time --time=ctime; ls -Rs; getfacl -Rn ."], {
      cwd: volume.directory,
    }).replace(/.*\.\.\n/, "");
  run("sh", ["-ec", "mkdir -p a/sub b; seq 9999 | tee a/f a/g; ln a/f b/f; chmod 4755 a/g"], {
    cwd: volume.directory,
  });
  for (const change of [
    "mv a/sub b",
    "rm a/f",
    "setfacl -m u:7:rwx b/f",
    "chown 7 a/g",
    "fallocate -p -l 8192 a/g",
    "setfattr -n user.x -v $(seq -s x 500) a",
    "mv a/g b/f",
    "chattr +d b",
  ]) {
    view();
    run("sh", ["-ec", change], { cwd: volume.directory });
    const cached = view();
    forgetAll(volume);
    assert.equal(cached, view(), change);
  }
  volume.finish();
});

test("no request outgrows our buffers on a machine with larger pages", () => {
  const offer = Buffer.alloc(InitIn.size, 0xff);
  for (const pageBytes of [4096, 16384, 65536]) {
    assert.equal(
      negotiate(offer, parseMountOptions([]), pageBytes).maxPages * pageBytes,
      MAX_TRANSFER,
    );
  }
});
