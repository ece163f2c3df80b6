/** `pintosfs ls`, in the layout of GNU ls. Owners are numbers: an image has no names for them. */
import { byName, Listed, Visited } from "../../api/tree.js";
import { joinPath, Walk } from "../../api/walk.js";
import type { Volume } from "../../core/volume.js";
import { printable } from "../../encoding/printable.js";
import { compareTimes } from "../../encoding/time.js";
import { type Entry, isOrdinaryName } from "../../format/directory-node.js";
import { deviceNumbers, type Inode, isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { failing, type ImageFlags } from "../images.js";
import { forEachOperand } from "../operands.js";
import { alignerFor, printLines, write } from "../output.js";
import { dateText, humanSize, modeText } from "../text/listing.js";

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

/** As much of an inode as a listing shows. A directory may have a million. */
type Details = Pick<Inode, "mode" | "links" | "uid" | "gid" | "size" | "rdev" | "mtime"> & {
  sectors: number;
};

class Row extends Listed {
  details: Details | undefined = undefined;
}

function detailsOf(volume: Volume, inode: Inode): Details {
  const { mode, links, uid, gid, size, rdev, mtime } = inode;
  return { mode, links, uid, gid, size, rdev, mtime, sectors: volume.sectorsOf(inode) };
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

function sizeText(details: Details, { humanReadable }: LsFlags): string {
  const isDevice = typeOf(details) === TYPE.blockDevice || typeOf(details) === TYPE.characterDevice;
  return isDevice
    ? deviceNumbers(details).join(", ")
    : (humanReadable ? humanSize : String)(details.size);
}

/** Each row has its details. */
async function printLong(volume: Volume, rows: Row[], flags: LsFlags): Promise<void> {
  const lineOf = alignerFor(rows, ({ target, details }) => {
    const { mode, links, uid, gid } = details!;
    const cells = [modeText(mode), links, uid, gid, sizeText(details!, flags), dateText(details!)];
    return flags.inode ? [target, ...cells] : cells;
  });
  for (const row of rows) {
    const isLink = typeOf(row.details!) === TYPE.symlink;
    const target = isLink ? [" -> ", await volume.run(volume.files.readLink(row.target))] : [];
    await printLine(`${lineOf(row)} `, row.name, ...target);
  }
}

/** Down the columns on a terminal, and one to a line elsewhere. */
async function printShort(rows: Row[], flags: LsFlags): Promise<void> {
  const names = rows.map(({ text, target }) => (flags.inode ? `${target} ${text}` : text));
  const bytesOf = (text: string) => Buffer.from(text, "latin1");
  if (!process.stdout.isTTY) return write(bytesOf(names.map((name) => `${name}\n`).join("")));
  if (flags["1"]) return printLines(names.map((name) => bytesOf(name).toString()));
  const texts = names.map((name) => shown(bytesOf(name)).toString());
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
    else {
      const row = new Row({ name: path, target: itself.number, type: typeOf(itself) });
      row.details = detailsOf(volume, itself);
      await (flags.l ? printLong(volume, [row], flags) : printShort([row], flags));
    }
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
    const load = (row: Row, verb: string) =>
      volume
        .run(volume.inodes.load(row.target))
        .catch((error) => failing(verb, label(row.name))(error));
    const isShown = ({ name }: Entry) =>
      flags.all || name.indexOf(".") !== 0 || (flags.almostAll && isOrdinaryName(name));
    visited.enter(directory);
    const entries: Row[] = [];
    await volume.run(
      volume.filesys.list(
        directory.number,
        0,
        (entry) => !isShown(entry) || entries.push(new Row(entry)) > 0,
      ),
    );
    if (hasHeading || flags.recursive) await printLine(this.printed ? "\n" : "", path, ":");
    this.printed = true;
    for (const entry of flags.l || flags.S || flags.t ? entries : []) {
      const inode = await load(entry, "examine");
      entry.details = inode && detailsOf(volume, inode);
    }
    const byField = (a?: Details, b?: Details) =>
      !a || !b ? 0 : flags.S ? b.size - a.size : flags.t ? compareTimes(b.mtime, a.mtime) : 0;
    entries.sort(
      (a, b) => (byField(a.details, b.details) || byName(a, b)) * (flags.reverse ? -1 : 1),
    );
    if (flags.l) {
      const rows = entries.filter((entry) => entry.details);
      const kib = Math.ceil(rows.reduce((sum, { details }) => sum + details!.sectors, 0) / 2);
      await printLine(`total ${flags.humanReadable ? humanSize(kib * 1024) : kib}`);
      await printLong(volume, rows, flags);
    } else await printShort(entries, flags);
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
