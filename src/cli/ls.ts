/** `pintosfs ls`, in the layout of GNU ls. Owners are numbers: an image has no names for them. */
import { Visited } from "../api/tree.js";
import { joinPath, Walk } from "../api/walk.js";
import type { Volume } from "../core/volume.js";
import { type Entry, isOrdinaryName } from "../format/directory-node.js";
import { deviceNumbers, type Inode, isDirectory, TYPE, typeOf } from "../format/inode.js";
import { compareTimes } from "../os/environment.js";
import { failing, type ImageFlags } from "./images.js";
import { dateText, humanSize, modeText } from "./listing.js";
import { forEachOperand } from "./operands.js";
import { printable, tableLines, write } from "./output.js";

interface LsFlags extends ImageFlags {
  "1"?: boolean;
  almostAll?: boolean;
  directory?: boolean;
  humanReadable?: boolean;
  inode?: boolean;
  reverse?: boolean;
  S?: boolean;
  t?: boolean;
  l?: boolean;
  all?: boolean;
  recursive?: boolean;
}

interface Row {
  name: Buffer;
  inode: Inode;
}

/** Into a pipe, names go as the bytes that they are. */
function shown(name: Buffer): Buffer {
  return process.stdout.isTTY ? Buffer.from(printable(name.toString())) : name;
}

function printLine(...parts: (string | Buffer)[]): Promise<void> {
  return write(
    Buffer.concat(
      [...parts, "\n"].map((part) => (typeof part === "string" ? Buffer.from(part) : shown(part))),
    ),
  );
}

function sizeText(inode: Inode, { humanReadable }: LsFlags): string {
  const isDevice = typeOf(inode) === TYPE.blockDevice || typeOf(inode) === TYPE.characterDevice;
  return isDevice
    ? deviceNumbers(inode).join(", ")
    : (humanReadable ? humanSize : String)(inode.size);
}

async function printLong(volume: Volume, rows: Row[], flags: LsFlags): Promise<void> {
  const lines = tableLines(
    rows.map(({ inode }) => [
      ...(flags.inode ? [inode.number] : []),
      modeText(inode.mode),
      inode.links,
      inode.uid,
      inode.gid,
      sizeText(inode, flags),
      dateText(inode),
    ]),
  );
  for (const [index, { name, inode }] of rows.entries()) {
    const target =
      typeOf(inode) === TYPE.symlink
        ? [" -> ", await volume.run(volume.files.readLink(inode.number))]
        : [];
    await printLine(`${lines[index]} `, name, ...target);
  }
}

/** Down the columns on a terminal, and one to a line elsewhere. */
async function printShort(rows: { name: Buffer; number: number }[], flags: LsFlags): Promise<void> {
  const names = rows.map(({ name, number }) =>
    flags.inode ? Buffer.concat([Buffer.from(`${number} `), name]) : name,
  );
  if (!process.stdout.isTTY || flags["1"])
    return write(Buffer.concat(names.flatMap((name) => [shown(name), Buffer.from("\n")])));
  const texts = names.map((name) => shown(name).toString());
  const width = texts.reduce((widest, text) => Math.max(widest, text.length), 0) + 2;
  const height = Math.ceil(
    texts.length / Math.max(1, Math.floor((process.stdout.columns || 80) / width)),
  );
  const lines: string[] = Array(height).fill("");
  for (const [index, text] of texts.entries()) lines[index % height] += text.padEnd(width);
  for (const line of lines) await printLine(line.trimEnd());
}

class Lister {
  private printed = false;

  constructor(private readonly flags: LsFlags) {}

  async list(volume: Volume, path: Buffer, isOneOfMany: boolean): Promise<void> {
    const { flags } = this;
    const resolve = (follow: boolean) => Walk.run(volume, (walk) => walk.resolve(path, { follow }));
    const itself = await resolve(false);
    const inode = flags.l || flags.directory ? itself : await resolve(true).catch(() => itself);
    if (isDirectory(inode) && !flags.directory)
      await this.listDirectory(volume, path, inode, isOneOfMany, new Visited());
    else if (flags.l) await printLong(volume, [{ name: path, inode }], flags);
    else await printShort([{ name: path, number: itself.number }], flags);
    this.printed = true;
  }

  private async listDirectory(
    volume: Volume,
    path: Buffer,
    directory: Inode,
    hasHeading: boolean,
    visited: Visited,
  ) {
    const { flags } = this;
    const label = (name: Buffer) => `${volume.disk.device.name}:${joinPath(path, name)}`;
    const load = ({ name, target }: Entry, verb: string) =>
      volume.run(volume.inodes.load(target)).catch(failing(verb, label(name)));
    const isShown = ({ name }: Entry) =>
      flags.all || name.indexOf(".") !== 0 || (flags.almostAll && isOrdinaryName(name));
    visited.enter(directory);
    const entries: (Entry & { inode?: Inode })[] = [];
    await volume.run(
      volume.filesys.list(
        directory.number,
        0,
        (entry) => !isShown(entry) || entries.push(entry) > 0,
      ),
    );
    if (hasHeading || flags.recursive) await printLine(this.printed ? "\n" : "", path, ":");
    this.printed = true;
    for (const entry of flags.l || flags.S || flags.t ? entries : [])
      entry.inode = await load(entry, "examine");
    const byField = (a?: Inode, b?: Inode) =>
      !a || !b ? 0 : flags.S ? b.size - a.size : flags.t ? compareTimes(b.mtime, a.mtime) : 0;
    entries.sort(
      (a, b) => (byField(a.inode, b.inode) || a.name.compare(b.name)) * (flags.reverse ? -1 : 1),
    );
    if (flags.l) {
      const rows = entries.filter((entry) => entry.inode) as Row[];
      const kib = Math.ceil(rows.reduce((sum, { inode }) => sum + volume.sectorsOf(inode), 0) / 2);
      await printLine(`total ${flags.humanReadable ? humanSize(kib * 1024) : kib}`);
      await printLong(volume, rows, flags);
    } else
      await printShort(
        entries.map(({ name, target }) => ({ name, number: target })),
        flags,
      );
    for (const entry of flags.recursive ? entries : []) {
      const inner =
        entry.type === TYPE.directory && isOrdinaryName(entry.name) && (await load(entry, "list"));
      if (inner)
        await this.listDirectory(volume, joinPath(path, entry.name), inner, true, visited).catch(
          failing("list", label(entry.name)),
        );
    }
  }
}

export function ls(operands: string[], flags: LsFlags): Promise<void> {
  const lister = new Lister(flags);
  return forEachOperand(
    operands,
    { verb: "list", readOnly: true, offset: flags.offset },
    (volume, path, isOneOfMany) => lister.list(volume, path, isOneOfMany),
  );
}
