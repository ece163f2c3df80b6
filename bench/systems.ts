/** The filesystems under test. Each is formatted in an image file of its own, in one directory. */
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { mountOn } from "../dist/os/mount-table.js";

export const PINTOSFS = fileURLToPath(new URL("../bin/pintosfs.cjs", import.meta.url));
const IMAGE_BYTES = 8 * 2 ** 30;

export function run(command, ...args) {
  return execFileSync(command, args, {
    stdio: ["ignore", "pipe", "pipe"],
    maxBuffer: 2 ** 28,
    encoding: "utf8",
  });
}

export function requireRoot() {
  if (process.getuid() === 0) return;
  console.error("The benchmarks mount filesystems; run them as root.");
  process.exit(1);
}

const pintosfs = (driver) => ({
  format: (image) => run(process.execPath, PINTOSFS, "mkfs", image),
  server: (image, at) => [process.execPath, PINTOSFS, "mount", image, at, "-f", "--driver", driver],
});
const formatExt4 = (image) =>
  run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image);

export const SYSTEMS = {
  pintosfs: pintosfs("direct"),
  fuse2fs: { format: formatExt4, server: (image, at) => ["fuse2fs", image, at, "-f"] },
  "ntfs-3g": {
    format: (image) => run("mkntfs", "-F", "-f", "-q", image),
    server: (image, at) => ["ntfs-3g", image, at, "-o", "big_writes,no_detach"],
  },
  "fuse-native": pintosfs("fuse-native"),
  ext4: { format: formatExt4 },
};

export class Mount {
  /** The most memory that any of its servers has had resident, in bytes. */
  peakMemory = 0;

  constructor(name, scratch) {
    this.system = SYSTEMS[name];
    this.image = join(scratch, `${name}.img`);
    this.directory = join(scratch, name);
  }

  /** Runs `work` on a new, empty filesystem. */
  async use(work) {
    fs.mkdirSync(this.directory, { recursive: true });
    fs.writeFileSync(this.image, "");
    fs.truncateSync(this.image, IMAGE_BYTES);
    try {
      this.system.format(this.image);
      await this.mount();
      return await work(this);
    } finally {
      await this.unmount();
      fs.rmSync(this.image);
      run("sync", "-f", this.directory);
    }
  }

  async mount() {
    if (!this.system.server) return void run("mount", "-o", "loop", this.image, this.directory);
    const [command, ...args] = this.system.server(this.image, this.directory);
    this.server = spawn(command, args, { stdio: "ignore" });
    this.ended = once(this.server, "exit");
    while (!mountOn(this.directory)) {
      if (this.server.exitCode !== null) throw new Error(`${command} could not mount`);
      await sleep(5);
    }
    fs.statfsSync(this.directory);
    await sleep(200);
  }

  async unmount() {
    if (!mountOn(this.directory)) return;
    if (this.server) {
      const status = fs.readFileSync(`/proc/${this.server.pid}/status`, "utf8");
      this.peakMemory = Math.max(this.peakMemory, /VmHWM:\s*(\d+)/.exec(status)[1] * 1024);
    }
    run("umount", this.directory);
    await this.ended;
  }

  async remount() {
    await this.unmount();
    await this.mount();
  }

  /**
   * Makes all work durable. An fsync of any file does that in the FUSE drivers, but not in ext4.
   */
  flush() {
    const fd = fs.openSync(join(this.directory, "flush"), "a");
    fs.fsyncSync(fd);
    fs.closeSync(fd);
    if (!this.server) run("sync", "-f", this.directory);
  }
}
