/** Parts of the commands' work, alone and on one thread. It prints the seconds that each took. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { transferBuffer } from "../dist/device/device.js";
import { fastCrc32 } from "../dist/host/crc32.js";
import { systemEnvironment } from "../dist/host/environment.js";
import { openGate } from "../dist/host/image/gate.js";
import { startWriteback } from "../dist/host/linux/descriptors.js";
import { listXattrs } from "../dist/host/linux/metadata.js";
import { Evidence } from "../dist/tools/fsck/evidence.js";
import { fsck } from "../dist/tools/fsck/fsck.js";
import { MIB, PAGE, withFile } from "./io.js";
import { seconds } from "./measure.js";

const LOG_BYTES = 64 * MIB;
const [job = "", tree = "", target = ""] = process.argv.slice(2);
const crc32 = fastCrc32();

function walk(path: string, visit: (path: string, stats: fs.Stats) => void): void {
  const stats = fs.lstatSync(path);
  visit(path, stats);
  if (stats.isDirectory()) for (const name of fs.readdirSync(path)) walk(`${path}/${name}`, visit);
}

/** Reads a tree, and writes it to one file, a block or more for each entry, with checksums. */
function pack(fd: number): void {
  const buffer = transferBuffer(8 * MIB);
  let used = 0;
  const flush = () => {
    crc32(buffer.subarray(0, used));
    fs.writeSync(fd, buffer, 0, used);
    void startWriteback(fd);
    used = 0;
  };
  walk(tree, (path, stats) => {
    listXattrs(path);
    if (stats.isFile())
      withFile(path, "r", (file) => fs.readSync(file, buffer, used, stats.size, 0));
    used += Math.max(1, Math.ceil(stats.size / PAGE)) * PAGE;
    if (used >= 2 * MIB) flush();
  });
  flush();
  fs.fdatasyncSync(fd);
}

const JOBS: Record<string, () => Promise<number[]>> = {
  pack: async () => [await seconds(() => withFile(target, "w", pack))],

  /** Makes a tree that is in memory already. */
  async unpack() {
    const entries: [string, fs.Stats, Buffer | string | false][] = [];
    walk(tree, (path, stats) => {
      const to = join(target, path.slice(tree.length));
      const link = stats.isSymbolicLink() && fs.readlinkSync(path);
      entries.push([to, stats, stats.isFile() ? fs.readFileSync(path) : link]);
    });
    const make = () => {
      for (const [path, { mode, atime, mtime }, contents] of entries.slice(1)) {
        if (typeof contents === "string") fs.symlinkSync(contents, path);
        else if (contents) fs.writeFileSync(path, contents, { flag: "wx", mode });
        else fs.mkdirSync(path);
        fs.lutimesSync(path, atime, mtime);
      }
    };
    return [await seconds(make)];
  },

  /** The blocks in use follow the log of a new image with no gap. */
  async checksum() {
    const buffer = transferBuffer(MIB);
    const end = LOG_BYTES + fs.statSync(target).blocks * 512;
    const sum = (fd: number) => {
      for (let at = LOG_BYTES; at < end; at += MIB)
        crc32(buffer.subarray(0, fs.readSync(fd, buffer, 0, MIB, at)));
    };
    return [await seconds(() => withFile(target, "r", sum))];
  },

  /** The part that verifies the data, and then all the rest. */
  async fsck() {
    const { sweep } = Evidence.prototype;
    let data = 0;
    Evidence.prototype.sweep = function* (onProgress) {
      const began = performance.now();
      yield* sweep.call(this, onProgress);
      data = (performance.now() - began) / 1000;
    };
    const device = await openGate(target, { access: "read" });
    const environment = systemEnvironment({ crc32 });
    const whole = await seconds(async () =>
      assert.equal((await fsck(device, { environment })).status, "clean"),
    );
    return [data, whole - data];
  },
};

console.log(JSON.stringify(await JOBS[job]!()));
