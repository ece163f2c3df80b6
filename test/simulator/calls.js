/**
 * Random calls, and how they are made on a real volume. An inode's owner is its id in the model.
 */
import { dataRangesOf } from "../../dist/api/tree.js";
import { diff } from "../../dist/core/snapshots/diff.js";
import { Volume } from "../../dist/core/volume.js";
import { DeviceFilter } from "../../dist/device/device.js";
import { isDirectory, TYPE } from "../../dist/format/inode.js";
import { ROOT_INODE } from "../../dist/format/layout.js";

export const CELLS_IN_BLOCK = 4;
/** Three long names do not fit in one block of 512 bytes. */
const NAMES = ["a", "a", "b", "b", "x".repeat(200), "y".repeat(200), "z".repeat(200)];

/** Each history leans towards one of these. */
export const MIXES = {
  names: "create create link remove remove rename rename rename lookup list sync",
  renames: "rename rename rename rename rename remove lookup lookup",
  contents: "write write write write read read truncate punch reserve sync",
  all: "create create link remove rename rename lookup list write write read truncate punch sync",
};
/** What a history with snapshots adds to its mix, and what it runs while it holds no files. */
export const SNAPSHOT_CALLS =
  "snapshot snapshot snapshot forget readSnapshot listSnapshots diffSnapshot reader";
export const RESTORING =
  "restore restore restore snapshot forget readSnapshot reader remove lookup";
export const SET_UP = "create create create create write write";

const cellBytes = ({ disk }) => disk.shape.blockSize / CELLS_IN_BLOCK;

/** `held` has the ids of the files and directories that the caller has references to. */
export function randomCall({ pick, below }, mix, held, shape, id) {
  const wanted = pick(mix.split(" "));
  const needsFile = /link|write|read$|truncate|punch|reserve/.test(wanted);
  const kind = needsFile && held.files.length === 0 ? "create" : wanted;
  const place = { kind, directory: pick(held.directories), name: pick(NAMES) };
  const { directPointers, pointersPerBlock } = shape;
  const block = pick([0, 0, 0, 1, 2, directPointers - 1, directPointers + pointersPerBlock - 1]);
  const from = block * CELLS_IN_BLOCK + below(CELLS_IN_BLOCK);
  const range = { kind, file: pick(held.files), from, to: from + 1 + below(pick([2, 12])) };
  switch (kind) {
    case "create":
      return { ...place, id, makesDirectory: below(5) < (mix.startsWith(MIXES.contents) ? 1 : 3) };
    case "link":
      return { ...place, file: range.file };
    case "remove":
      return { ...place, what: pick(["file", "directory"]) };
    case "rename": {
      const mode = pick(["replace", "replace", "no-replace", "exchange"]);
      return { ...place, newDirectory: pick(held.directories), newName: pick(NAMES), mode };
    }
    case "lookup":
      return { ...place, name: pick(["..", place.name]) };
    case "write":
      return { ...range, value: 1 + (id % 255) };
    case "truncate":
      return { ...range, to: pick([0, from]) };
    case "punch":
      return { ...range, from: block * CELLS_IN_BLOCK, to: (block + 2) * CELLS_IN_BLOCK };
    case "snapshot":
    case "forget":
    case "restore":
    case "listSnapshots":
    case "diffSnapshot":
    case "readSnapshot":
      return { kind, name: pick(["p", "q", "r"]) };
    default:
      return needsFile ? range : kind === "sync" ? { kind } : place;
  }
}

function* readCells(volume, number, from, to) {
  const size = cellBytes(volume);
  const bytes = Buffer.alloc((to - from) * size);
  const length = yield* volume.files.read(number, from * size, bytes);
  const cells = [];
  for (let at = 0; at < length; at += size) {
    const isEven = bytes.compare(bytes, at, at + size - 1, at + 1, at + size) === 0;
    cells.push(isEven ? bytes[at] : "mixed");
  }
  return cells;
}

/** `numbers` leads from ids to inodes. Returns what the model would, or the cells written. */
export function* makeCall(volume, numbers, call) {
  const { filesys, files, inodes, renamer, snapshots } = volume;
  const [parent, file] = [numbers.get(call.directory), numbers.get(call.file)];
  const name = call.name && Buffer.from(call.name);
  const size = cellBytes(volume);
  const [position, length] = [call.from * size, (call.to - call.from) * size];
  switch (call.kind) {
    case "create": {
      const mode = (call.makesDirectory ? TYPE.directory : TYPE.file) | 0o700;
      const { number } = yield* filesys.create(parent, name, { mode, uid: call.id, gid: 0 });
      return void numbers.set(call.id, number);
    }
    case "link":
      return inodes.release((yield* filesys.link(file, parent, name)).number);
    case "remove":
      return yield* filesys.remove(parent, name, call.what);
    case "rename": {
      const to = { parent: numbers.get(call.newDirectory), name: Buffer.from(call.newName) };
      return yield* renamer.rename({ parent, name }, to, { mode: call.mode });
    }
    case "lookup": {
      const inode = yield* filesys.lookup(parent, name);
      if (inode) inodes.release(inode.number);
      return `${inode?.uid}`;
    }
    case "list":
      return (yield* filesys.entries(parent))
        .map((entry) => `${entry.name}`)
        .sort()
        .join();
    case "write":
      return (yield* files.write(file, position, Buffer.alloc(length, call.value))).count / size;
    case "read":
      return (yield* readCells(volume, file, call.from, call.to)).join();
    case "truncate":
      return void (yield* files.change(file, { size: call.to * size }));
    case "punch":
      return yield* files.punchHole(file, position, length);
    case "reserve":
      return yield* files.reserve(file, position, length, { keepSize: true });
    case "snapshot":
      return void (yield* snapshots.create(name));
    case "forget":
      return yield* snapshots.delete(name);
    case "restore":
      return yield* snapshots.restore(name);
    case "readSnapshot":
      return yield* readNode(volume, snapshots.named(name).root);
    case "listSnapshots":
      return (yield* snapshots.list()).map((snapshot) => snapshot.name).join();
    case "diffSnapshot":
      return (yield* diff(volume, name)).length === 0 ? "same" : "different";
    case "reader":
      return yield* readAsAnotherProcess(volume);
    default:
      return yield* volume.sync();
  }
}

/** The image must stay sound and the same for a reader, whatever the volume does meanwhile. */
function* readAsAnotherProcess({ disk, scheduler }) {
  const { environment } = disk;
  const device = yield* disk.openReader();
  const options = { environment, readOnly: true, cacheSize: 16 * disk.layout.blockSize };
  const trees = [];
  // A volume closes its device if it cannot open it.
  const lent = Object.assign(new DeviceFilter(device), { *close() {} });
  try {
    for (let pass = 0; pass < 2; pass++)
      trees.push(yield* readTree(yield* Volume.openUnder(scheduler, lent, options)));
  } catch (error) {
    // If the reader was ended, this says so.
    yield* device.read(0, [Buffer.alloc(512)]);
    throw error;
  } finally {
    yield* device.close();
  }
  return trees[0] === trees[1] ? "ok" : trees.join(" became ");
}

/** The volume in the form of the model's `treeOf`. */
export function* readTree(volume) {
  const trees = [yield* readNode(volume, ROOT_INODE)];
  for (const { name, root } of volume.snapshots.all)
    trees.push(`${name}:${yield* readNode(volume, root)}`);
  return trees.join(" @");
}

/** Takes a reference to all that has a name. Returns the ids, as `randomCall` wants them. */
export function* holdAll(volume, numbers, held = { directories: [], files: [] }, at = ROOT_INODE) {
  const inode = yield* volume.inodes.load(at);
  if (at !== ROOT_INODE && !numbers.has(inode.uid)) volume.inodes.retain(at);
  numbers.set(inode.uid, at);
  held[isDirectory(inode) ? "directories" : "files"].push(inode.uid);
  for (const { target } of isDirectory(inode) ? yield* volume.filesys.entries(at) : [])
    yield* holdAll(volume, numbers, held, target);
  return held;
}

function* readNode(volume, number) {
  const inode = yield* volume.inodes.load(number);
  const size = cellBytes(volume);
  if (!isDirectory(inode)) {
    const cells = {};
    for (const [start, end] of yield* dataRangesOf(volume, number)) {
      const values = yield* readCells(volume, number, start / size, end / size);
      for (const [index, value] of values.entries()) if (value) cells[start / size + index] = value;
    }
    return `${inode.uid}:${inode.size / size}${JSON.stringify(cells)}`;
  }
  const parts = [];
  for (const { name, target } of yield* volume.filesys.entries(number)) {
    parts.push(`${`${name}`[0]}=${yield* readNode(volume, target)}`);
  }
  return `${inode.uid}(${parts.sort().join(" ")})`;
}
