/**
 * The real command, real mounts and real programs. Whatever a test mounts is unmounted after it.
 */
import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import { defer, SCALE, scratch, test } from "./test.js";

export const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));
export const BIN = join(REPOSITORY, "bin/pintosfs.cjs");
export const NOBODY = 65534;

const CAN_MOUNT = process.getuid() === 0 && fs.existsSync("/dev/fuse");

/**
 * A test that needs root and /dev/fuse. Without them it is skipped, except in CI, where it fails.
 */
export function mountTest(name, body) {
  const skip = !CAN_MOUNT && !process.env.CI && "NOT RUN: it needs root and /dev/fuse";
  return test(name, { skip }, body);
}

export function attempt(command, args, options) {
  const result = spawnSync(command, args, {
    encoding: "utf8",
    timeout: 100_000 * SCALE,
    maxBuffer: 2 ** 28,
    ...options,
  });
  if (result.error) throw result.error;
  return result;
}

/** Runs a program that must succeed, and returns its output. */
export function run(command, args, options) {
  const { status, stdout, stderr } = attempt(command, args, options);
  assert.equal(status, 0, `${command} ${args.join(" ")}\n${stderr}\n${stdout.slice(-2000)}`);
  return stdout;
}

export const tryPintosfs = (args, options) => attempt(process.execPath, [BIN, ...args], options);
export const pintosfs = (...args) => run(process.execPath, [BIN, ...args]);

/** Checks for one line of explanation, and a failing status. */
export function assertRefused({ status, stderr }, pattern, expectedStatus = 1) {
  assert.match(stderr, /^pintosfs: [^\n]+\n$/);
  assert.match(stderr, pattern);
  assert.equal(status, expectedStatus);
}

/** What the command shows on a terminal. */
export function onTerminal(args, prefix = []) {
  const quoted = [...prefix, process.execPath, BIN, ...args].map(
    (word) => `'${word.replaceAll("'", "'\\''")}'`,
  );
  return attempt("script", ["-qec", quoted.join(" "), "/dev/null"]).stdout;
}

/** Starts a program that is killed, if it still runs, when the test ends. */
export function start(t, command, args, options) {
  const child = spawn(command, args, { stdio: "ignore", ...options });
  child.ended = once(child, "exit");
  defer(t, () => child.kill("SIGKILL") && child.ended);
  return child;
}

export async function until(condition) {
  for (let waited = 0; !condition(); waited += 10) {
    assert.ok(waited < 30_000, `gave up waiting for ${condition}`);
    await sleep(10);
  }
}

/** The processes whose command lines hold `text`. */
export function processesWith(text) {
  const commandLine = (pid) => attemptRead(`/proc/${pid}/cmdline`);
  return fs
    .readdirSync("/proc")
    .filter((pid) => /^\d+$/.test(pid) && commandLine(pid).includes(text))
    .map(Number);
}

function attemptRead(path) {
  try {
    return fs.readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/**
 * The arguments of `unshare` that run a command with a mount table of its own. Its copies of other
 * test files' mounts would keep those from ending, so they go first.
 */
export function withOwnMounts(...command) {
  const script = `cut -d " " -f 2 /proc/self/mounts | grep /pintosfs-test- | grep -v "test-$0-" |
    tac | xargs -r umount -cil 2> /dev/null; exec "$@"`;
  return ["--mount", "sh", "-c", script, `${process.pid}`, ...command];
}

export function unmountAfter(t, directory) {
  defer(t, () => {
    if (mountOn(directory) && tryPintosfs(["umount", directory]).status !== 0)
      attempt("umount", ["-lf", directory]);
  });
}

/** A formatted image and a directory for it. */
export function newImage(
  t,
  {
    profile = "standard",
    size = "256M",
    name = "disk.img",
    at = "mnt",
    image: given,
    flags = [],
  } = {},
) {
  const home = scratch(t);
  const [image, directory, log] = [given ?? join(home, name), join(home, at), join(home, "log")];
  fs.mkdirSync(directory);
  pintosfs("mkfs", image, "--profile", profile, ...(size ? ["--size", size] : []));
  unmountAfter(t, directory);
  const volume = {
    home,
    image,
    directory,
    path: (...names) => join(directory, ...names),
    log: () => attemptRead(log),
    mount: (...more) =>
      pintosfs("mount", image, directory, "--log-file", log, ...flags, ...more) || volume,
    unmount: () => pintosfs("umount", directory),
    remount: () => volume.unmount() || volume.mount(),
    /** Unmounts, and checks that nothing went wrong. */
    finish() {
      volume.unmount();
      assert.doesNotMatch(volume.log(), /"level":[56]0/);
      assert.match(pintosfs("fsck", image), /: clean/);
    },
  };
  return volume;
}

export const mounted = (t, options) => newImage(t, options).mount();

/** One line for each file: what `cp -a` should keep. */
export function listing(directory, format = "%P %y %m %U %G %l %T@") {
  return run("find", [directory, "-mindepth", "1", "-printf", `${format}\n`], {
    encoding: "latin1",
  })
    .split("\n")
    .sort();
}

export const npmDirectory = () => join(run("npm", ["root", "--global"]).trim(), "npm");
