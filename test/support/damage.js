/** Ways to damage a block, and to tell what a volume still holds afterwards. */
import { createHash } from "node:crypto";
import { dataRangesOf } from "../../dist/api/tree.js";
import { SECTOR_SIZE } from "../../dist/device/device.js";
import { isDirectory, TYPE, typeOf } from "../../dist/format/inode.js";
import { ROOT_INODE } from "../../dist/format/layout.js";
import { KIB } from "./test.js";
import { open } from "./volumes.js";

/** For each path, its inode's number and a hash of all that it holds. */
export async function manifestOf(device) {
  return manifestFrom((await open(device, { readOnly: true })).volume, ROOT_INODE);
}

/** The same for the tree under an inode. `onError` hears of each path that cannot be read. */
export async function manifestFrom(volume, root, onError) {
  const manifest = new Map();
  function* visit(path, number) {
    try {
      yield* read(path, number);
    } catch (error) {
      if (!onError) throw error;
      onError(path || "/", error);
    }
  }
  function* read(path, number) {
    const inode = yield* volume.inodes.load(number);
    const hash = createHash("md5").update(`${inode.mode} ${isDirectory(inode) || inode.size}`);
    if (typeOf(inode) === TYPE.symlink) hash.update(yield* volume.files.readLink(number));
    const ranges = typeOf(inode) === TYPE.file ? yield* dataRangesOf(volume, number) : [];
    for (const [start, end] of ranges) {
      const bytes = Buffer.alloc(end - start);
      yield* volume.files.read(number, start, bytes);
      hash.update(`${start}`).update(bytes);
    }
    for (const { name, value } of yield* volume.xattrs.list(number))
      hash.update(name).update(value);
    manifest.set(path || "/", {
      number,
      hash: hash.digest("hex"),
      isDirectory: isDirectory(inode),
    });
    for (const { name, target } of isDirectory(inode)
      ? yield* volume.filesys.entries(number)
      : []) {
      yield* visit(`${path}/${name}`, target);
    }
  }
  await volume.run(visit("", root));
  return manifest;
}

/** Each returns what is written over the block, given its bytes and those of another in use. */
export const DAMAGE = {
  "a flipped bit"(bytes, { below }) {
    bytes[below(Math.min(bytes.length, below(2) ? 160 : 4096))] ^= 1 << below(8);
    return bytes;
  },
  "a zeroed sector"(bytes, { below }) {
    const start = below(2) * below(bytes.length / SECTOR_SIZE) * SECTOR_SIZE;
    return bytes.fill(0, start, start + SECTOR_SIZE);
  },
  "a zeroed block": (bytes) => bytes.fill(0),
  "64 KiB of noise": (_, random) => random.bytes(64 * KIB),
  "a block written to the wrong place": (_, __, other) => other,
};
