/** `pintosfs inspect`. */

import { basename } from "node:path";
import { Walk } from "../../api/walk.js";
import type { Volume } from "../../core/volume.js";
import { FsError } from "../../device/errors.js";
import { printable } from "../../encoding/printable.js";
import type { Inode } from "../../format/inode.js";
import { LEVEL_ROLES } from "../../format/layout.js";
import { SNAPSHOT_SPAN } from "../../format/snapshots.js";
import { fs } from "../../host/fs.js";
import { refuseToOverwrite } from "../../host/image/overwrite.js";
import { bytesOf } from "../../host/path-text.js";
import { Atlas } from "../../tools/inspect/atlas.js";
import type { PointerNode } from "../../tools/inspect/data.js";
import { decodeBlock, span } from "../../tools/inspect/decode.js";
import {
  describeFile,
  describeGroups,
  describeLog,
  describeSnapshots,
} from "../../tools/inspect/describe.js";
import { renderPage } from "../../web/pages/page.js";
import { describeImage, failing, type ImageFlags, withVolume } from "../images.js";
import { asImagePath } from "../operands.js";
import { fieldLines, printJson, printLines, tableLines } from "../output.js";
import { volumeLines } from "../text/volume.js";

interface InspectFlags extends ImageFlags {
  json?: boolean;
  html?: string;
  block?: string;
  inode?: string;
  log?: boolean;
}

const BYTES_SHOWN = 16;

function numberIn(text: string, flag: string): number {
  if (/^\s*(\d+|0x[\da-f]+)\s*$/i.test(text)) return Number(text);
  throw new FsError("EINVAL", `"${text}" is not a number; give ${flag} one like 42`);
}

function pointerLines(nodes: PointerNode[], indent: string): string[] {
  return nodes.flatMap((node) => {
    if ("children" in node) {
      return [
        `${indent}${LEVEL_ROLES[node.level]} ${node.block}`,
        ...pointerLines(node.children, `${indent}  `),
      ];
    }
    const note = node.unwritten ? " (set aside, not written)" : "";
    return (
      `${indent}file block ${span(node.index, node.count)} -> block ` +
      `${span(node.block, node.count)}${note}`
    );
  });
}

async function showFile(
  volume: Volume,
  inode: Inode,
  { json }: InspectFlags,
  path?: string,
): Promise<void> {
  const file = { ...(path && { path }), ...(await volume.run(describeFile(volume, inode))) };
  if (json) return printJson(file);
  const { pointers, inline, xattrs, nodes = [], ...fields } = file;
  const where = inline
    ? "none: the contents lie in the inode"
    : pointers.length === 0
      ? "none"
      : "";
  const nodeLines = nodes.flatMap(({ index, block, level, entries }) => [
    `node ${index}, in block ${block}: ${level > 0 ? `an index at level ${level}` : "a leaf"} ` +
      `of ${entries.length} entries`,
    ...entries.map(({ key, node, inode: number, type, name }) => {
      const leadsTo =
        node === undefined
          ? `inode ${`${number}`.padEnd(8)} ${type.padEnd(9)} ${name}`
          : `node ${node}`;
      return `  key ${key.toString(16).padStart(12, "0")}  ${leadsTo}`;
    }),
  ]);
  const lines = fieldLines([
    ...Object.entries(fields),
    ["xattrs", xattrs.join(", ") || "none"],
    ["pointers", where],
  ]);
  await printLines([...lines, ...pointerLines(pointers, "  "), ...nodeLines]);
}

async function showInode(volume: Volume, number: number, flags: InspectFlags): Promise<void> {
  const { snapshots } = volume.disk.monitor.snapshots.catalogue;
  const snapshot = snapshots.find(({ id }) => id === Math.floor(number / SNAPSHOT_SPAN));
  const block = snapshot ? number % SNAPSHOT_SPAN : number;
  const atlas = await volume.run(new Atlas(volume, snapshot).fill());
  if (atlas.regionOf(block).role !== "inode") {
    const what =
      block < volume.disk.layout.blockCount
        ? `that block is: ${atlas.labelOf(block)}`
        : "the volume ends before it";
    throw new FsError(
      "EINVAL",
      `there is no inode ${number} (${what}); \`pintosfs ls -i\` shows the numbers`,
    );
  }
  await showFile(
    volume,
    await volume.run(volume.inodes.load(number)),
    flags,
    atlas.paths.of(number),
  );
}

async function showBlock(volume: Volume, block: number, { json }: InspectFlags): Promise<void> {
  const atlas = await volume.run(new Atlas(volume).fill());
  const decoded = await volume.run(
    decodeBlock(atlas, block, await volume.run(describeLog(volume.disk))),
  );
  if (json) return printJson(decoded);
  const longest = (texts: string[]) => texts.reduce((most, text) => Math.max(most, text.length), 0);
  const rows = decoded.fields.map(({ offset, size, name, value, bytes }) => ({
    offset: `${offset}`,
    bytes: bytes.replace(/..(?!$)/g, "$& ") + (size > BYTES_SHOWN ? ".." : ""),
    name,
    value,
  }));
  rows.unshift({ offset: "offset", bytes: "bytes", name: "field", value: "value" });
  const [bytesWidth, nameWidth] = [
    longest(rows.map((row) => row.bytes)),
    longest(rows.map((row) => row.name)),
  ];
  await printLines([
    `block ${block}: ${decoded.label}`,
    ...decoded.notes,
    "",
    ...rows.map(
      ({ offset, bytes, name, value }) =>
        `${offset.padStart(6)}  ${bytes.padEnd(bytesWidth)}  ${name.padEnd(nameWidth)}  ${value}`,
    ),
  ]);
}

async function showLog(volume: Volume, { json }: InspectFlags): Promise<void> {
  const atlas = await volume.run(new Atlas(volume).fill());
  const transactions = (await volume.run(describeLog(volume.disk))).map(({ record, blocks }) => ({
    record,
    blocks: blocks.map((copy) => ({ ...copy, label: atlas.labelOf(copy.block) })),
  }));
  if (json) return printJson({ transactions });
  if (transactions.length === 0)
    return printLines(["the log is empty: every block is in its home"]);
  await printLines(
    transactions.flatMap(({ record, blocks }, index) => [
      `transaction ${index + 1}: ${blocks.length} block${blocks.length === 1 ? "" : "s"}, with ` +
        `its commit record in block ${record}`,
      ...blocks.map(
        ({ block, at, label }) => `  block ${at} is a copy of block ${block}: ${label}`,
      ),
    ]),
  );
}

/** A chain is reached through its last piece, so that is the block to look at first. */
function snapshotLines({ table, snapshots }: ReturnType<typeof describeSnapshots>): string[] {
  if (snapshots.length === 0) return [];
  const rows = snapshots.map(({ id, savedBlocks, list, name }) =>
    [id, savedBlocks, list.at(-2) ?? "-", printable(name)].map(String),
  );
  return [
    "",
    `the table of snapshots ends in block ${table.at(-2)}`,
    ...tableLines([["snapshot", "saved-blocks", "list-ends-in", "name"], ...rows]),
  ];
}

async function showVolume(
  volume: Volume,
  image: string,
  { json, offset }: InspectFlags,
): Promise<void> {
  const superblock = describeImage(volume, image, offset);
  const groups = await volume.run(describeGroups(volume.disk));
  const kept = describeSnapshots(volume.disk);
  if (json) return printJson({ superblock, groups, ...(kept.snapshots.length > 0 && kept) });
  const unused = superblock.groups - groups.length;
  await printLines([
    ...volumeLines(superblock),
    "",
    ...tableLines([
      ["group", "first", "last", "free-map", "data-from", "used", "free"],
      ...groups.map(Object.values),
    ]),
    ...(unused > 0 ? [`${unused} more groups have never been used`] : []),
    ...snapshotLines(kept),
  ]);
}

export async function inspect(
  operand: string,
  inner: string | undefined,
  flags: InspectFlags,
): Promise<void> {
  const { html, json, block, inode, log, offset } = flags;
  const { image, path } = (inner === undefined && asImagePath(operand)) || {
    image: operand,
    path: inner === undefined ? undefined : bytesOf(inner),
  };
  if ([path, block, inode, log].filter((subject) => subject !== undefined).length > 1) {
    throw new FsError(
      "EINVAL",
      "a path, --block, --inode and --log each name what to show; give one",
    );
  }
  if (html !== undefined) await refuseToOverwrite(image, html, "--html");
  await withVolume(image, { readOnly: true, offset }, async (volume) => {
    if (html !== undefined)
      fs.writeFileSync(html, await volume.run(renderPage(volume, basename(image))));
    if (block !== undefined) await showBlock(volume, numberIn(block, "--block"), flags);
    else if (inode !== undefined) await showInode(volume, numberIn(inode, "--inode"), flags);
    else if (log) await showLog(volume, flags);
    else if (path) {
      await Walk.run(volume, (walk) => walk.resolve(path, { follow: false }))
        .then((found) => showFile(volume, found, flags))
        .catch(failing("inspect", `${image}:${path}`));
    } else if (html === undefined || json) await showVolume(volume, image, flags);
  });
}
