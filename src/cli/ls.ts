/** `pintosfs ls`, in the layout of GNU ls. Owners are numbers: an image has no names for them. */
import { Visited } from "../api/tree.js";
import { joinPath, Walk } from "../api/walk.js";
import { timeInMs } from "../core/environment.js";
import type { Volume } from "../core/volume.js";
import { type Entry, isOrdinaryName } from "../format/directory-node.js";
import { deviceNumbers, type Inode, isDirectory, TYPE, typeOf } from "../format/inode.js";
import { forEachImagePath, trying } from "./image-path.js";
import { printable, tableLines, write } from "./output.js";

interface LsFlags {
  l?: boolean;
  all?: boolean;
  recursive?: boolean;
}

interface Row {
  name: Buffer;
  inode: Inode;
}

const HALF_YEAR_MS = 182 * 24 * 60 * 60 * 1000;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
/** By the top four bits of the mode. */
const TYPE_LETTERS = "?pc?d?b?-?l?s???";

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

function modeText(mode: number): string {
  const triplets = [6, 3, 0].map((shift, index) => {
    const bits = mode >> shift;
    const execute = mode & (0o4000 >> index) ? ["SST", "sst"][bits & 1]![index] : "-x"[bits & 1];
    return `${bits & 4 ? "r" : "-"}${bits & 2 ? "w" : "-"}${execute}`;
  });
  return TYPE_LETTERS[mode >> 12] + triplets.join("");
}

function dateText({ mtime }: Inode): string {
  const date = new Date(timeInMs(mtime));
  if (Number.isNaN(date.getTime())) return String(mtime.sec);
  const age = Date.now() - date.getTime();
  const last =
    age > -60_000 && age < HALF_YEAR_MS
      ? date.toTimeString().slice(0, 5)
      : String(date.getFullYear());
  return `${MONTHS[date.getMonth()]} ${String(date.getDate()).padStart(2)} ${last.padStart(5)}`;
}

function sizeText(inode: Inode): string {
  const isDevice = typeOf(inode) === TYPE.blockDevice || typeOf(inode) === TYPE.characterDevice;
  return isDevice ? deviceNumbers(inode).join(", ") : String(inode.size);
}

async function printLong(volume: Volume, rows: Row[]): Promise<void> {
  const lines = tableLines(
    rows.map(({ inode }) => [
      modeText(inode.mode),
      inode.links,
      inode.uid,
      inode.gid,
      sizeText(inode),
      dateText(inode),
    ]),
  );
  for (const [index, { name, inode }] of rows.entries()) {
    const target =
      typeOf(inode) === TYPE.symlink ? [" -> ", await volume.files.readLink(inode.number)] : [];
    await printLine(`${lines[index]} `, name, ...target);
  }
}

/** Down the columns on a terminal, and one to a line elsewhere. */
async function printShort(names: Buffer[]): Promise<void> {
  if (!process.stdout.isTTY)
    return write(Buffer.concat(names.flatMap((name) => [name, Buffer.from("\n")])));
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

  constructor(
    private readonly flags: LsFlags,
    private readonly hasHeadings: boolean,
  ) {}

  async list(volume: Volume, path: Buffer): Promise<void> {
    const inode = await Walk.run(volume, async (walk) => {
      const itself = await walk.resolve(path, { follow: false });
      return this.flags.l ? itself : walk.resolve(path, { follow: true }).catch(() => itself);
    });
    if (isDirectory(inode)) await this.listDirectory(volume, path, inode.number, new Visited());
    else await (this.flags.l ? printLong(volume, [{ name: path, inode }]) : printShort([path]));
    this.printed = true;
  }

  private async listDirectory(
    volume: Volume,
    path: Buffer,
    number: number,
    visited: Visited,
  ): Promise<void> {
    const { all, l, recursive } = this.flags;
    const label = (where: Buffer) => `${volume.store.device.name}:${where}`;
    visited.enter(await volume.inodes.load(number));
    const entries: Entry[] = [];
    await volume.names.list(number, 0, (entry) =>
      all || entry.name.indexOf(".") !== 0 ? entries.push(entry) > 0 : true,
    );
    entries.sort((a, b) => a.name.compare(b.name));
    if (this.hasHeadings) await printLine(this.printed ? "\n" : "", path, ":");
    this.printed = true;
    if (l) {
      const rows: Row[] = [];
      for (const { name, target } of entries) {
        await trying("examine", label(joinPath(path, name)), async () =>
          rows.push({ name, inode: await volume.inodes.load(target) }),
        );
      }
      await printLine(
        `total ${Math.ceil(rows.reduce((sum, { inode }) => sum + volume.sectorsOf(inode), 0) / 2)}`,
      );
      await printLong(volume, rows);
    } else await printShort(entries.map(({ name }) => name));
    for (const { name, target, type } of recursive ? entries : []) {
      if (type !== TYPE.directory || !isOrdinaryName(name)) continue;
      const inner = joinPath(path, name);
      await trying("list", label(inner), () => this.listDirectory(volume, inner, target, visited));
    }
  }
}

export function ls(operands: string[], flags: LsFlags): Promise<void> {
  const lister = new Lister(flags, flags.recursive === true || operands.length > 1);
  return forEachImagePath(operands, { verb: "list", readOnly: true }, (volume, path) =>
    lister.list(volume, path),
  );
}
