import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import {
  assertRefused,
  attempt,
  mounted,
  mountTest,
  NOBODY,
  processesWith,
  REPOSITORY,
  run,
  start,
  tryPintosfs,
  until,
  withOwnMounts,
} from "../support/mounts.js";
import { exportOverNbd, loopDevice } from "../support/stores.js";
import { defer, MIB, noise, scratch } from "../support/test.js";

/**
 * A private mount namespace with a /dev of its own, where pintosfs is installed for every user.
 * The machine's own /dev/fuse and directories stay as they are.
 */
async function sandbox(t, fuseMode = "666") {
  const top = scratch(t);
  const [home, install] = ["home", "install"].map((name) => join(top, name));
  for (const directory of [join(home, "mnt"), install])
    fs.mkdirSync(directory, { recursive: true });
  run("chown", ["-R", `${NOBODY}:${NOBODY}`, home]);
  const holder = start(t, "unshare", withOwnMounts("sleep", "600"));
  await until(() => fs.readFileSync(`/proc/${holder.pid}/comm`, "utf8") === "sleep\n");
  const enter = ["-t", `${holder.pid}`, "--mount", `--wdns=${home}`];
  const env = { PATH: "/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin" };
  const root = (...args) => run("nsenter", [...enter, ...args], { env });
  const asUser = (args) => [...enter, "-S", `${NOBODY}`, "-G", `${NOBODY}`, ...args];

  root("mount", "--bind", REPOSITORY, install);
  root("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/usr/local/sbin");
  root("cp", process.execPath, "/usr/local/sbin/node");
  const { bin } = JSON.parse(fs.readFileSync(join(REPOSITORY, "package.json")));
  for (const [name, file] of Object.entries(bin))
    root("ln", "-s", join(install, file), `/usr/local/sbin/${name}`);
  root("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/dev");
  root("mknod", "-m", "666", "/dev/null", "c", "1", "3");
  root("mknod", "-m", "666", "/dev/full", "c", "1", "7");
  if (fuseMode) root("mknod", "-m", fuseMode, "/dev/fuse", "c", "10", "229");
  defer(t, () => attempt("nsenter", [...enter, "umount", "-l", "mnt"]));
  return {
    home,
    root,
    tryRoot: (...args) => attempt("nsenter", [...enter, ...args], { env }),
    user: (...args) => run("nsenter", asUser(args), { env }),
    tryUser: (...args) => attempt("nsenter", asUser(args), { env }),
  };
}

for (const driver of ["direct", "fuse-native"]) {
  mountTest(`an unprivileged user formats, mounts, writes and unmounts (${driver})`, async (t) => {
    const { user, tryUser } = await sandbox(t);
    const image = "a, b\\c.img";
    user("pintosfs", "mkfs", image, "--size", "8M");
    user("pintosfs", "mount", image, "mnt", "--driver", driver);
    user("sh", "-c", "echo hello > mnt/file");
    assert.equal(user("stat", "-c", "%u %g", "mnt", "mnt/file"), `${NOBODY} ${NOBODY}\n`.repeat(2));
    assertRefused(tryUser("pintosfs", "fsck", image), /is in use, mounted on/, 8);
    assertRefused(tryUser("pintosfs", "mkdir", `${image}:/a`), /is in use, mounted on/);
    assertRefused(tryUser("sh", "-c", "exec pintosfs umount mnt < mnt/file"), /is busy/);
    user("pintosfs", "stats", "mnt", "--reset");
    user("pintosfs", "umount", "mnt");
    assert.equal(user("pintosfs", "cat", `${image}:/file`), "hello\n");
  });
}

mountTest("an unprivileged user mounts on a directory whose name is not UTF-8", async (t) => {
  const { user } = await sandbox(t);
  const script = `n=$'caf\\351'; mkdir $n; pintosfs mkfs -q $n.img 2M; pintosfs mount $n.img $n
    echo hi > $n/f; pintosfs umount $n; pintosfs cat $n.img:/f`;
  assert.equal(user("bash", "-ec", script), "hi\n");
});

mountTest("an unprivileged user mounts inside unshare -Urm, with no fusermount3", async (t) => {
  const { user } = await sandbox(t);
  const script =
    "export PATH=/usr/local/sbin; pintosfs mount u.img mnt && " +
    "echo hi > mnt/f && pintosfs umount mnt";
  user("pintosfs", "mkfs", "u.img");
  user("unshare", "-Urm", "sh", "-c", script);
  assert.equal(user("pintosfs", "cat", "u.img:/f"), "hi\n");
  assert.equal(user("pintosfs", "stat", "-c", "%u", "u.img:/f"), `${NOBODY}\n`);
});

mountTest(
  "each thing that keeps a user from mounting has its own message and remedy",
  async (t) => {
    const { user, tryUser, root } = await sandbox(t, null);
    const mount = ["pintosfs", "mount", "u.img", "mnt"];
    user("pintosfs", "mkfs", "u.img");
    assertRefused(tryUser(...mount), /\/dev\/fuse is missing; have root run `modprobe fuse`/);
    root("mknod", "-m", "600", "/dev/fuse", "c", "10", "229");
    assertRefused(tryUser(...mount), /no permission to use \/dev\/fuse; have root run `chmod/);
    root("chmod", "666", "/dev/fuse");
    assertRefused(
      tryUser("env", "PATH=/usr/local/sbin", ...mount),
      /fusermount3 is missing.*install the package fuse3/,
    );
    root("mount", "--bind", "/dev/null", "/etc/fuse.conf");
    assertRefused(
      tryUser(...mount, "-o", "allow_other"),
      /add the line user_allow_other to \/etc\/fuse.conf/,
    );
    assertRefused(tryUser("pintosfs", "mount", "u.img", "/opt"), /choose a directory that you own/);
  },
);

/** mount(8) finds node only in /usr/bin. */
function showNodeToMount(root) {
  if (!fs.existsSync("/usr/bin/node"))
    root("mount", "-t", "overlay", "-o", "lowerdir=/usr/local/sbin:/usr/bin", "none", "/usr/bin");
}

mountTest("mkfs -t, fsck -t, mount -t fuse.pintosfs and an fstab line work", async (t) => {
  const { root, home } = await sandbox(t);
  const [image, directory, fstab] = ["disk.img", "mnt", "fstab"].map((name) => join(home, name));
  showNodeToMount(root);
  root("mkfs", "-t", "pintosfs", "-L", "data", image);
  root("mount", "-t", "fuse.pintosfs", image, directory);
  root("touch", "mnt/file");
  root("umount", directory);
  fs.writeFileSync(
    fstab,
    `${image} ${directory} fuse.pintosfs defaults,noauto,nofail,ro,cache_size=1M 0 0\n`,
  );
  root("mount", "--fstab", fstab, directory);
  assert.deepEqual(
    [root("ls", "mnt"), JSON.parse(root("pintosfs", "stats", "mnt", "--json")).cache.capacity],
    ["file\n", 256],
  );
  root("umount", directory);
  assert.match(root("fsck", "-t", "pintosfs", "-p", image), /: clean/);
  fs.writeFileSync(fstab, `${image} ${directory} fuse.pintosfs defaults 0 2\n`);
  assert.match(root("env", `FSTAB_FILE=${fstab}`, "fsck", "-A", "-p"), /: clean/);
  await until(() => processesWith(image).length === 0);
});

mountTest("mount(8)'s -a, -f, -s, nofail and remount do as for any filesystem", async (t) => {
  const { root, tryRoot, home } = await sandbox(t);
  const [image, directory, fstab] = ["disk.img", "mnt", "fstab"].map((name) => join(home, name));
  showNodeToMount(root);
  const mountAll = (options, ...flags) => {
    fs.writeFileSync(fstab, `${image} ${directory} fuse.pintosfs ${options} 0 0\n`);
    return tryRoot("mount", "-a", "-T", fstab, ...flags).status;
  };
  const shown = () => tryRoot("findmnt", "-no", "VFS-OPTIONS", directory).stdout;
  assert.equal(mountAll("nofail"), 0);
  assert.notEqual(mountAll("defaults"), 0);

  root("pintosfs", "mkfs", image, "4M", "--offset", "2048s");
  const options = 'volume_offset=2048s,cache-size=1M,x-note="a,b",iversion,nosuid,nodev';
  assert.deepEqual([mountAll(options, "-f"), shown()], [0, ""]);
  assert.notEqual(mountAll(`${options},turbo`), 0);
  assert.deepEqual([mountAll(`${options},turbo`, "-s"), mountAll(options)], [0, 0]);
  assert.equal(shown(), "rw,nosuid,nodev,relatime\n");
  root("mount", "-T", fstab, "-o", "remount,ro", directory);
  assert.equal(shown(), "ro,nosuid,nodev,relatime\n");
  root("pintosfs", "umount", directory);
});

mountTest("a mount that has become its own root still logs, and ends on SIGTERM", async (t) => {
  const { root, home } = await sandbox(t);
  const [image, socket] = ["disk.img", "syslog"].map((name) => join(home, name));
  let logged = "";
  const logger = createServer((line) => line.on("data", (text) => (logged += text)));
  await once(logger.listen(socket), "listening");
  defer(t, () => logger.close());
  root("ln", "-s", socket, "/dev/log");
  root("pintosfs", "mkfs", image, "4M");
  root("pintosfs", "mkdir", `${image}:/old`);
  root("pintosfs", "mount", image, "mnt", "--log-level", "info");
  root("pivot_root", "mnt", "mnt/old");
  process.kill(processesWith(image)[0], "SIGTERM");
  await until(() => processesWith(image).length === 0 && logged.includes('"unmounted"'));
  assert.match(logged, /^<29>pintosfs\[\d+\]: \{"level":30,/);
  assert.doesNotMatch(logged, /"level":50/);
});

function backingFile(t) {
  const file = join(scratch(t), "backing");
  run("truncate", ["-s", "64M", file]);
  return file;
}

function writeAndReadBack(t, image) {
  const volume = mounted(t, { image, size: null });
  fs.writeFileSync(volume.path("file"), noise(5 * MIB));
  volume.remount();
  assert.ok(fs.readFileSync(volume.path("file")).equals(noise(5 * MIB)));
  assert.ok(fs.statfsSync(volume.directory).blocks > 15_000);
  volume.finish();
}

mountTest(
  "a volume lives on a loop device, and mkfs spares one that the kernel has mounted",
  async (t) => {
    const file = backingFile(t);
    const device = loopDevice(t, file);
    writeAndReadBack(t, device);
    const { directory: at } = mounted(t, { image: loopDevice(t, backingFile(t)), size: null });
    assert.equal(run("findmnt", ["-no", "FSTYPE", at]), "fuseblk.pintosfs\n");
    // udev holds this lock for a moment whenever a device has been written to.
    const prober = start(t, "flock", ["--shared", device, "sh", "-c", "echo; sleep 0.5"], {
      stdio: "pipe",
    });
    await once(prober.stdout, "data");
    assert.equal(tryPintosfs(["mkdir", `${device}:/patient`]).status, 0);
    assertRefused(tryPintosfs(["mkfs", device]), /already holds a pintosfs filesystem/);
    assertRefused(tryPintosfs(["mkfs", device, "--force", "--size", "1G"]), /has only 64 MiB/);
    assertRefused(tryPintosfs(["resize", device, "1G"]), /grow the device first/);

    const directory = scratch(t);
    run("mkfs.ext4", ["-qF", device]);
    run("mount", [device, directory]);
    defer(t, () => run("umount", [directory]));
    assertRefused(tryPintosfs(["mkfs", device, "--force"]), /is in use, mounted on/);
    assertRefused(tryPintosfs(["mkfs", file, "--force"]), /is in use by \/dev\/loop/);
  },
);

mountTest("a volume lives on nbdkit, across a Unix socket", async (t) => {
  const file = backingFile(t);
  const attach = await exportOverNbd(t, file);
  writeAndReadBack(t, await attach());
  assert.equal(tryPintosfs(["ls", file]).stdout, "file\n");
});
