/**
 * The limit of a mount: our loop of requests, with no filesystem behind it. Names and small files
 * are objects in memory. A large file is a range of the image, with no checksums and no journal.
 */
import fs from "node:fs";
import { constants } from "node:os";
import { deserialize, serialize } from "node:v8";
import { transferBuffer } from "../dist/device/device.js";
import { Channel, type Request } from "../dist/fuse/direct/channel.js";
import { negotiate, widenReadAhead } from "../dist/fuse/direct/driver.js";
import * as wire from "../dist/fuse/direct/protocol.js";
import { parseMountOptions } from "../dist/fuse/options.js";
import { startWriteback } from "../dist/host/linux/descriptors.js";
import { mount, pageSize } from "../dist/host/linux/mount.js";
import { mountOn } from "../dist/host/linux/mount-table.js";
import { Scheduler, withoutWaiting } from "../dist/threads/thread.js";
import { MIB } from "./io.js";

type Attr = ReturnType<typeof wire.Attr.read>;

interface Node {
  attr: Attr;
  names?: Map<string, { node: number; position: number }>;
  bytes?: Buffer;
  /** Where in the image a large file starts. */
  start?: number;
}

const [image = "", directory = ""] = process.argv.slice(2);
const [DIRECTORY, SYMLINK, YEAR, LARGEST] = [0o40000, 0o120000, 365 * 86400, 512 * MIB];
const { ENODATA, ENOTEMPTY } = constants.errno;
const store = fs.openSync(image, "r+");
const saved = `${image}.names`;
const state: { nodes: Node[]; positions: number; end: number } = fs.existsSync(saved)
  ? deserialize(fs.readFileSync(saved))
  : { nodes: [], positions: 0, end: 0 };
const { nodes } = state;
const blank = wire.Attr.read(Buffer.alloc(wire.Attr.size), 0);
const scratch = transferBuffer(MIB);

function add(mode: number, bytes: Buffer = Buffer.alloc(0)): number {
  const attr = { ...blank, number: nodes.length, mode, links: 1, size: bytes.length, sectors: 1 };
  return nodes.push(mode & DIRECTORY ? { attr, names: new Map() } : { attr, bytes }) - 1;
}

function entry(node = 0): Buffer {
  const valid = { entryValidSeconds: YEAR, attrValidSeconds: YEAR };
  const rest = { generation: 0, entryValidNanoseconds: 0, attrValidNanoseconds: 0 };
  return wire.EntryOut.encode({ node, attr: nodes[node]!.attr, ...valid, ...rest });
}

const attributes = ({ node }: Request) =>
  wire.AttrOut.encode({ validSeconds: YEAR, validNanoseconds: 0, attr: nodes[node]!.attr });
const namesIn = ({ body }: Request, at = 0) => body.toString("latin1", at).split("\0");
const find = (request: Request, at = 0) =>
  nodes[request.node]!.names!.get(namesIn(request, at)[0]!);

function enter(parent: number, name: string | undefined, node: number): Buffer {
  nodes[parent]!.names!.delete(name!);
  nodes[parent]!.names!.set(name!, { node, position: ++state.positions });
  return entry(node);
}

function remove(request: Request, at = 0): undefined {
  nodes[request.node]!.names!.delete(namesIn(request, at)[0]!);
}

function list({ node, body }: Request): Buffer {
  const { position, size } = wire.ListIn.read(body, 0);
  let used = 0;
  for (const [name, found] of nodes[node]!.names!) {
    const nameAt = used + wire.EntryOut.size + wire.Dirent.size;
    if (found.position <= position) continue;
    if (nameAt + name.length + 7 > size) break;
    scratch.set(entry(found.node), used);
    const type = nodes[found.node]!.attr.mode >> 12;
    const dirent = { number: found.node, next: found.position, nameLength: name.length, type };
    wire.Dirent.write(scratch, used + wire.EntryOut.size, dirent);
    used = (nameAt + scratch.write(name, nameAt, "latin1") + 7) & ~7;
  }
  return scratch.subarray(0, used);
}

function read({ node, body }: Request): Buffer {
  const { offset, size } = wire.TransferIn.read(body, 0);
  const { start, bytes, attr } = nodes[node]!;
  if (start === undefined) return bytes!.subarray(offset, offset + size);
  const length = Math.max(0, Math.min(size, attr.size - offset));
  return scratch.subarray(0, fs.readSync(store, scratch, 0, length, start + offset));
}

function write(request: Request): undefined {
  const { offset, size } = wire.TransferIn.read(request.body, 0);
  const [file, source] = [nodes[request.node]!, request.body.subarray(wire.TransferIn.size)];
  channel.replyNow(request, [wire.Size.encode({ size })]);
  if (file.attr.size === 0 && size >= MIB / 8) file.start = state.end++ * LARGEST;
  file.attr.size = Math.max(file.attr.size, offset + size);
  if (file.start === undefined) {
    if (file.bytes!.length < offset + size)
      file.bytes = Buffer.concat([file.bytes!], Math.max(2 * offset, offset + size));
    return void file.bytes!.set(source, offset);
  }
  fs.writeSync(store, source, 0, size, file.start + offset);
  if (size === MIB && offset % (4 * MIB) === 0) void startWriteback(store);
}

function setattr(request: Request): Buffer {
  const given = wire.SetattrIn.read(request.body, 0);
  for (const name of ["mode", "size", "mtime"] as const)
    if (given.valid & wire.SET[name]) nodes[request.node]!.attr[name] = given[name];
  return attributes(request);
}

const handlers: Record<string, (request: Request) => unknown> = {
  init: ({ body }) => wire.InitOut.encode(negotiate(body, parseMountOptions([]), pageSize())),
  lookup: (request) => entry(find(request)?.node),
  forget: () => "silent",
  batchForget: () => "silent",
  getattr: attributes,
  getxattr: () => ENODATA,
  setattr,
  mknod: (request) =>
    enter(request.node, namesIn(request, wire.MknodIn.size)[0], add(request.body.readUInt32LE())),
  mkdir: (request) =>
    enter(request.node, namesIn(request, wire.MkdirIn.size)[0], add(DIRECTORY | 0o755)),
  symlink(request) {
    const [name, target] = namesIn(request);
    return enter(request.node, name, add(SYMLINK | 0o777, Buffer.from(target!, "latin1")));
  },
  readlink: ({ node }) => nodes[node]!.bytes,
  unlink: remove,
  rmdir: (request) => (nodes[find(request)!.node]!.names!.size > 0 ? ENOTEMPTY : remove(request)),
  rename(request) {
    const { size } = wire.RenameIn;
    const { node } = find(request, size)!;
    remove(request, size);
    enter(wire.RenameIn.read(request.body, 0).newParent, namesIn(request, size)[1], node);
  },
  readdirplus: list,
  read,
  write,
  fsync: () => fs.fdatasyncSync(store),
  statfs: () => Buffer.alloc(wire.StatfsOut.size),
};

while (nodes.length < 2) add(DIRECTORY | 0o755);
const fd = fs.openSync("/dev/fuse", "r+");
const options = `fd=${fd},rootmode=40000,user_id=0,group_id=0,default_permissions`;
mount("bare", directory, "fuse.bare", 0, options);
widenReadAhead(mountOn(directory)!);
const channel = new Channel(fd, new Scheduler(), { isDebug: false, debug() {}, error() {} });
for (const [name, handler] of Object.entries(handlers))
  channel.serve({ [name]: (request: Request) => withoutWaiting(() => handler(request)) });
channel.start();
await channel.ended;
fs.writeFileSync(saved, serialize(state));
