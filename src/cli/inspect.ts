/** `pintosfs inspect`. */
import { statSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { Walk } from "../api/walk.js";
import type { Volume } from "../core/volume.js";
import { FsError } from "../os/errors.js";
import {
  describeFile,
  describeGroups,
  describeVolume,
  type PointerNode,
} from "../tools/inspect/describe.js";
import { renderPage } from "../tools/inspect/page.js";
import { volumeLines } from "./image-commands.js";
import { asImagePath, trying, withVolume } from "./image-path.js";
import { fieldLines, printJson, printLines, tableLines } from "./output.js";

const LEVELS = ["", "indirect", "doubly indirect", "triply indirect"];

function pointerLines(nodes: PointerNode[], indent: string): string[] {
  const span = (first: number, count: number) =>
    count === 1 ? `${first}` : `${first}-${first + count - 1}`;
  return nodes.flatMap((node) => {
    if ("children" in node) {
      return [
        `${indent}${LEVELS[node.level]} block ${node.block}`,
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

async function showFile(volume: Volume, path: Buffer, json: boolean | undefined): Promise<void> {
  const file = await Walk.run(volume, async (walk) =>
    describeFile(volume, await walk.resolve(path, { follow: false })),
  );
  if (json) return printJson(file);
  const { pointers, inline, xattrs, ...fields } = file;
  const where = inline
    ? "none: the contents lie in the inode"
    : pointers.length === 0
      ? "none"
      : "";
  const lines = fieldLines([
    ...Object.entries(fields),
    ["xattrs", xattrs.join(", ") || "none"],
    ["pointers", where],
  ]);
  await printLines([...lines, ...pointerLines(pointers, "  ")]);
}

async function showVolume({ store }: Volume, json: boolean | undefined): Promise<void> {
  const superblock = describeVolume(store);
  const groups = await describeGroups(store);
  if (json) return printJson({ superblock, groups });
  const unused = superblock.groups - groups.length;
  await printLines([
    ...volumeLines(superblock),
    "",
    ...tableLines([
      ["group", "first", "last", "free-map", "data-from", "used", "free"],
      ...groups.map(Object.values),
    ]),
    ...(unused > 0 ? [`${unused} more groups have never been used`] : []),
  ]);
}

export async function inspect(
  operand: string,
  inner: string | undefined,
  flags: { json?: boolean; html?: string },
) {
  const { image, path } = (inner === undefined && asImagePath(operand)) || {
    image: operand,
    path: inner === undefined ? undefined : Buffer.from(inner),
  };
  await withVolume(image, true, async (volume) => {
    const { html, json } = flags;
    if (html !== undefined) {
      const [page, source] = [html, image].map((file) => statSync(file, { throwIfNoEntry: false }));
      if (page?.ino === source?.ino && page?.dev === source?.dev) {
        throw new FsError("EINVAL", `${html} is the image itself; name another file for --html`);
      }
      writeFileSync(html, await renderPage(volume, basename(image)));
    }
    if (path) await trying("inspect", `${image}:${path}`, () => showFile(volume, path, json));
    else if (html === undefined || json) await showVolume(volume, json);
  });
}
