import assert from "node:assert/strict";
import fs from "node:fs";
import { constants } from "node:os";
import { join } from "node:path";
import { mountOn, readMountTable } from "../../dist/host/linux/mount-table.js";
import {
  assertRefused,
  BIN,
  mounted,
  mountTest,
  newImage,
  pintosfs,
  processesWith,
  run,
  tryPintosfs,
  unmountAfter,
  until,
} from "../support/mounts.js";
import { throughMapping } from "../support/syscalls.js";
import { defer } from "../support/test.js";

const serverOf = ({ image }) => processesWith(image)[0];
const hasEnded = (volume) => until(() => serverOf(volume) === undefined);
const descriptorsOf = (pid) =>
  fs.readdirSync(`/proc/${pid}/fd`).map((fd) => fs.readlinkSync(`/proc/${pid}/fd/${fd}`));

/** Leaves a page dirty in the kernel, and its file open. */
function storeInMapping(t, path) {
  const fd = fs.openSync(path, "w+");
  defer(t, () => new Promise((closed) => fs.close(fd, closed)));
  fs.writeSync(fd, "......");
  throughMapping(fd, 0, Buffer.from("mapped"), "write", { sync: false });
}

mountTest("a mount keeps nothing of its parent's, and outlives every stray signal", async (t) => {
  const volume = newImage(t, { size: "4M" });
  const log = join(volume.home, "log");
  const script = 'umask 77; exec 40>held 200>held; exec "$@"';
  const command = [process.execPath, "--title=parent", BIN, "mount", volume.image, "mnt"];
  const env = { PATH: "/usr/bin", SECRET: "1", NODE_OPTIONS: "--no-warnings" };
  run("bash", ["--norc", "-c", script, "bash", ...command, "--log-file=log"], {
    cwd: volume.home,
    env,
  });
  const pid = serverOf(volume);
  const read = (name) => fs.readFileSync(`/proc/${pid}/${name}`, "utf8");
  assert.equal(read("environ"), "PATH=/usr/bin\0");
  assert.doesNotMatch(read("cmdline"), /--title/);
  assert.match(read("status"), new RegExp(`^Umask:\\t0000$.*^NSsid:.*\\t${pid}$`, "ms"));
  assert.equal(fs.readlinkSync(`/proc/${pid}/cwd`), "/");

  fs.renameSync(log, `${log}.1`);
  const named = ["USR2", "ALRM", "VTALRM", "PROF", "STKFLT", "PIPE", "XFSZ", "IO", "TSTP", "USR1"];
  for (const signal of [40, 64, ...named.map((name) => constants.signals[`SIG${name}`])])
    process.kill(pid, signal);
  await until(() => fs.existsSync(log));
  fs.writeFileSync(volume.path("file"), "text");
  assert.deepEqual(
    descriptorsOf(pid).filter((name) => /^socket:|held$|log\.1$/.test(name)),
    [],
  );
  process.kill(pid, "SIGQUIT");
  await hasEnded(volume);
  assert.match(volume.log(), /"unmounted"/);
  assert.equal(fs.statSync(log).mode & 0o777, 0o600);
  assert.equal(pintosfs("cat", `${volume.image}:/file`), "text");
});

mountTest("SIGTERM finds a mount that was moved and bound, and takes its pages", async (t) => {
  const volume = newImage(t, { size: "4M" });
  const at = (name) => join(volume.home, name);
  fs.mkdirSync(at("before/mnt"), { recursive: true });
  unmountAfter(t, at("after/mnt"));
  pintosfs("mount", volume.image, at("before/mnt"));
  fs.renameSync(at("before"), at("after"));
  run("mount", ["--bind", at("after/mnt"), volume.directory]);
  storeInMapping(t, volume.path("file"));
  process.kill(serverOf(volume), "SIGTERM");
  await hasEnded(volume);
  assert.deepEqual(
    readMountTable().filter(({ source }) => source === volume.image),
    [],
  );
  assert.equal(pintosfs("cat", `${volume.image}:/file`), "mapped");
});

mountTest("a mount stands on another kind, and nothing mistakes what covers it", async (t) => {
  const volume = newImage(t, { size: "4M" });
  const { image, directory } = volume;
  const cover = (name) => run("mount", ["-t", "tmpfs", name, directory]);
  defer(t, () => {
    while (mountOn(directory)) run("umount", ["-cil", directory]);
  });
  cover("lower");
  volume.mount();
  storeInMapping(t, volume.path("file"));
  cover("upper");
  for (const args of [[image], [directory], ["-f", image]])
    assertRefused(tryPintosfs(["umount", ...args]), /another mount covers/);
  process.kill(serverOf(volume), "SIGTERM");
  await hasEnded(volume);
  assert.equal(mountOn(directory).source, "upper");
  assert.equal(pintosfs("cat", `${image}:/file`), "mapped");
  run("umount", [directory]);
  volume.unmount();
  assert.equal(mountOn(directory).source, "lower");
});

mountTest("umount -f of a renamed image returns while its process is stopped", async (t) => {
  const volume = mounted(t, { profile: "pintos", size: "4M", flags: ["-o", "fsname=data"] });
  const [pid, renamed] = [serverOf(volume), join(volume.home, "renamed")];
  fs.writeFileSync(volume.path("file"), "text");
  fs.renameSync(volume.image, renamed);
  process.kill(pid, "SIGSTOP");
  try {
    const options = { timeout: 30_000, killSignal: "SIGKILL" };
    assert.match(tryPintosfs(["umount", "-f", renamed], options).stdout, /still holds the image/);
    assert.equal(mountOn(volume.directory), undefined);
  } finally {
    process.kill(pid, "SIGCONT");
  }
  await hasEnded(volume);
  assert.equal(pintosfs("cat", `${renamed}:/file`), "text");
});

mountTest("ro shows a crashed image's last commit, norecovery what came before", async (t) => {
  const volume = mounted(t, { size: "16M" });
  fs.writeFileSync(volume.path("logged"), "text", { flush: true });
  process.kill(serverOf(volume), "SIGKILL");
  await hasEnded(volume);
  volume.unmount();
  const before = fs.readFileSync(volume.image);
  const tryMount = (options) =>
    tryPintosfs(["mount", volume.image, volume.directory, "-o", options]);
  assertRefused(tryMount("norecovery"), /only with ro/);
  volume.mount("-o", "ro,norecovery");
  assert.deepEqual(fs.readdirSync(volume.directory), []);
  assertRefused(tryMount("remount,rw"), /only with ro/);
  volume.unmount();
  volume.mount("-o", "ro,blkdev");
  assert.deepEqual(fs.readdirSync(volume.directory), ["logged"]);
  assert.ok(fs.readFileSync(volume.image).equals(before));

  assert.equal(tryMount("remount,rw").stderr, "");
  fs.writeFileSync(volume.path("new"), "");
  volume.finish();
});
