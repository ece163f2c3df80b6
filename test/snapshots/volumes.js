/** Volumes that answer synchronous calls, and their snapshots by names that are strings. */
import { crc32 } from "node:zlib";
import { MemoryDevice } from "../../dist/device/memory-device.js";
import { formatted, open } from "../support/volumes.js";

/** A copy of a device in memory, which never makes its caller wait. */
export function copyOf({ size, pages }) {
  const copy = new MemoryDevice(size);
  for (const [page, data] of pages) copy.pages.set(page, Buffer.from(data));
  return copy;
}

export async function newVolume(profile, size, options) {
  return open(copyOf(await formatted(profile, size)), options);
}

export function snapshotsOf({ volume }) {
  const call = (verb) => (name) => volume.run(volume.snapshots[verb](name && Buffer.from(name)));
  return Object.fromEntries(["create", "delete", "restore", "list"].map((v) => [v, call(v)]));
}

/** Each file of a directory, with its size and checksum. */
export function contentsOf(fs, directory = "/") {
  const summary = (data) => `${data.length} ${crc32(data)}`;
  const names = fs.readdirSync(directory);
  return Object.fromEntries(names.map((n) => [n, summary(fs.readFileSync(`${directory}/${n}`))]));
}
