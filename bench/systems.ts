/** The filesystems under test. Each is formatted in an image file of its own, in one directory. */
import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { nodeOptionsForMount } from "../dist/daemon/launch.js";
import { mountOn } from "../dist/host/linux/mount-table.js";
import { LIMIT } from "./measure.js";

const IMAGE_BYTES = 8 * 2 ** 30;
const BARE_SERVER = fileURLToPath(new URL("bare-server.js", import.meta.url));

export function run(...[command, ...args]: string[]): string {
  return execFileSync(command!, args, {
    stdio: ["ignore", "pipe", "pipe"],
    maxBuffer: 2 ** 28,
    encoding: "utf8",
  });
}

/** The most bytes that a process has had resident, from the text of its /proc/PID/status. */
export function peakIn(status: string): number {
  return Number(/VmHWM:\s*(\d+)/.exec(status)![1]) * 1024;
}

/** Makes the host read a file from its disk the next time. */
export function dropFromCache(file: string): void {
  run("dd", `if=${file}`, "iflag=nocache", "count=0");
}

/**
 * A virtual machine may hand memory back to its host once it has been free for a while. Its next
 * use is then ten times as slow, for whoever happens to get it. This pays that price beforehand.
 */
export function touchFreeMemory(): void {
  run("dd", "if=/dev/zero", "of=/dev/null", "bs=768M", "count=1");
}

export function requireRoot(): void {
  if (process.getuid?.() === 0) return;
  console.error("The benchmarks mount filesystems; run them as root.");
  process.exit(1);
}

/** A built checkout of pintosfs, and the Node that runs it. */
export interface Build {
  node: string;
  checkout: string;
}

export const THIS_BUILD: Build = {
  node: process.execPath,
  checkout: fileURLToPath(new URL("..", import.meta.url)),
};

export function commandOf({ node, checkout }: Build, ...args: string[]): string[] {
  return [node, join(checkout, "bin/pintosfs.cjs"), ...args];
}

export interface System {
  format(image: string): string[];
  /** None for the kernel's own. */
  server?(image: string, directory: string): string[];
  build?: Build;
}

export function systemOf(build: Build, driver = "direct"): System {
  return {
    build,
    format: (image) => commandOf(build, "mkfs", image),
    // In the foreground, but otherwise as `mount` starts it in the background.
    server(image, at) {
      const flags = ["-f", "--log-level", "warn", "--driver", driver];
      return commandOf(build, "mount", image, at, ...flags).toSpliced(
        1,
        0,
        ...nodeOptionsForMount(),
      );
    },
  };
}

const NOT_LAZY = "lazy_itable_init=0,lazy_journal_init=0";
const formatExt4 = (image: string) => ["mkfs.ext4", "-q", "-E", NOT_LAZY, image];

const fuse2fs = (options: string): System => ({
  format: formatExt4,
  server: (image, at) => ["fuse2fs", image, at, "-f", "-o", options],
});
const ntfs3g = (options: string): System => ({
  format: (image) => ["mkntfs", "-F", "-f", "-q", image],
  server: (image, at) => ["ntfs-3g", image, at, "-o", `${options},no_detach`],
});

/** With their defaults, the peers check no permissions. */
export const WITH_DEFAULTS: Record<string, System> = {
  "fuse2fs-defaults": fuse2fs("rw"),
  "ntfs-3g-defaults": ntfs3g("rw"),
};

/**
 * pintosfs has the kernel check permissions, which costs requests, so each peer checks them too.
 */
export const OTHER_SYSTEMS: Record<string, System> = {
  fuse2fs: fuse2fs("default_permissions"),
  "ntfs-3g": ntfs3g("permissions,big_writes"),
  ...WITH_DEFAULTS,
  "fuse-native": systemOf(THIS_BUILD, "fuse-native"),
  ext4: { format: formatExt4 },
  [LIMIT]: {
    format: (image) => ["rm", "-f", `${image}.names`],
    server: (image, at) => [process.execPath, ...nodeOptionsForMount(), BARE_SERVER, image, at],
  },
};

export class Mount {
  readonly image: string;
  readonly directory: string;
  /** The most memory that any of its servers has had resident, in bytes. */
  peakMemory = 0;
  server: ChildProcess | undefined;
  /** Whether its work needs so much of the host's cache that `touchFreeMemory` matters. */
  isHungry = false;
  /** Whether `chill` leaves the server running. */
  isAtWork = false;
  private ended: Promise<unknown> | undefined;

  constructor(
    name: string,
    readonly system: System,
    scratch: string,
  ) {
    this.image = join(scratch, `${name}.img`);
    this.directory = join(scratch, name);
  }

  /** The most bytes that the present server has had resident. */
  get serverPeak(): number {
    return peakIn(fs.readFileSync(`/proc/${this.server!.pid}/status`, "utf8"));
  }

  /** Runs `work` on a new, empty filesystem. */
  async use<T>(work: (mount: Mount) => Promise<T>): Promise<T> {
    fs.mkdirSync(this.directory, { recursive: true });
    fs.writeFileSync(this.image, "");
    fs.truncateSync(this.image, IMAGE_BYTES);
    this.isAtWork = false;
    try {
      run(...this.system.format(this.image));
      await this.mount();
      return await work(this);
    } finally {
      await this.unmount();
      fs.rmSync(this.image);
      run("sync", "-f", this.directory);
    }
  }

  /** Empties the kernel's caches and ours. The image stays in the host's. */
  async chill(): Promise<void> {
    const { system, directory } = this;
    if (this.isAtWork && this.server) {
      this.flush();
      run("mount", "-i", "-o", "remount", directory);
      if (this.isHungry) touchFreeMemory();
      if (system.build) run(...commandOf(system.build, "stats", directory, "--reset"));
      await sleep(100);
    } else await this.whileUnmounted(async () => {});
  }

  async whileUnmounted(work: () => Promise<void>): Promise<void> {
    await this.unmount();
    await work();
    await this.mount();
  }

  /** Deletes all files. */
  clear(): void {
    const names = fs.readdirSync(this.directory).filter((name) => name !== "lost+found");
    run("rm", "-rf", "--", ...names.map((name) => join(this.directory, name)));
    this.flush();
  }

  /**
   * Makes all work durable. An fsync of any file does that in the FUSE drivers, but not in ext4.
   */
  flush(_afterThis?: unknown): void {
    const fd = fs.openSync(join(this.directory, "flush"), "a");
    fs.fsyncSync(fd);
    fs.closeSync(fd);
    if (!this.server) run("sync", "-f", this.directory);
  }

  private async mount(): Promise<void> {
    if (this.isHungry) touchFreeMemory();
    if (!this.system.server) return void run("mount", "-o", "loop", this.image, this.directory);
    const [command, ...args] = this.system.server(this.image, this.directory);
    this.server = spawn(command!, args, { stdio: "ignore" });
    this.ended = once(this.server, "exit");
    while (!mountOn(this.directory)) {
      if (this.server.exitCode !== null) throw new Error(`${command} could not mount`);
      await sleep(5);
    }
    fs.statfsSync(this.directory);
    await sleep(200);
  }

  private async unmount(): Promise<void> {
    if (!mountOn(this.directory)) return;
    if (this.server) this.peakMemory = Math.max(this.peakMemory, this.serverPeak);
    run("umount", this.directory);
    await this.ended;
  }
}
