/** Arguments of the form IMAGE:PATH, and the patterns in them, which no shell can expand. */

import { sortedEntries, Visited } from "../api/tree.js";
import { componentsOf, joinPath, SLASH, Walk } from "../api/walk.js";
import type { Volume } from "../core/volume.js";
import { runsOf } from "../device/device.js";
import { ignoring } from "../device/errors.js";
import { type Inode, isDirectory, TYPE } from "../format/inode.js";
import { SNAPSHOTS_NAMES } from "../format/snapshots.js";
import { fs } from "../host/fs.js";
import { startsWithVolume } from "../host/image/gate.js";
import { bytesOf, textOf } from "../host/path-text.js";
import { backslashSeparates, system } from "../host/platform.js";
import type { Thread } from "../threads/thread.js";
import { failing, type Opening, withVolume } from "./images.js";

export interface ImagePath {
  image: string;
  path: Buffer;
}

/** The names that a directory may answer to without listing them. */
const UNLISTED = [".", "..", ...SNAPSHOTS_NAMES];

const isPattern = (path: Buffer) => /[*?[]/.test(path.toString());

/** On Windows a backslash parts the names of a path in an image too. */
const slashed = (text: string) => (backslashSeparates ? text.replaceAll("\\", "/") : text);
/** The first colon that can end an image's name, which that of a drive cannot. */
const firstColon = (text: string) => text.indexOf(":", system.driveLength(text) || 1);

function splitAt(argument: string, colon: number): ImagePath {
  return {
    image: argument.slice(0, colon),
    path: bytesOf(slashed(argument.slice(colon + 1)) || "/"),
  };
}

/** Either part may hold colons, so the image ends at the first one that follows a file's name. */
export function asImagePath(argument: string): ImagePath | undefined {
  for (let colon = firstColon(argument); colon > 0; colon = argument.indexOf(":", colon + 1)) {
    const image = argument.slice(0, colon);
    if (fs.existsSync(image) && !fs.statSync(image).isDirectory()) return splitAt(argument, colon);
  }
  // A mistyped image should be reported as one.
  const colon = slashed(argument).indexOf(":/", system.driveLength(argument) || 2);
  return colon > 0 && !fs.existsSync(argument.slice(0, colon + 1))
    ? splitAt(argument, colon)
    : undefined;
}

/** A bare IMAGE means its root. */
export function parseImagePath(argument: string): ImagePath {
  const colon = fs.existsSync(argument) ? -1 : firstColon(argument);
  return asImagePath(argument) ?? splitAt(argument, colon > 0 ? colon : argument.length);
}

/** `IMAGE PATH...` means `IMAGE:PATH...`, unless those are images too. */
export function parseOperands(operands: string[]): ImagePath[] {
  const [image = "", ...rest] = operands;
  const isBare = !asImagePath(image) && fs.existsSync(image);
  const arePaths =
    isBare &&
    rest.length > 0 &&
    !rest.some((other) => asImagePath(other) || startsWithVolume(other));
  return arePaths
    ? rest.map((path) => ({ image, path: bytesOf(slashed(path)) }))
    : operands.map(parseImagePath);
}

function* inodeAt(volume: Volume, path: Buffer, follow: boolean): Thread<Inode | undefined> {
  try {
    return yield* new Walk(volume).during((walk) =>
      walk.resolve(path.length > 0 ? path : Buffer.from("."), { follow }),
    );
  } catch (error) {
    return ignoring("ENOENT", "ENOTDIR", "ELOOP", "ENAMETOOLONG")(error);
  }
}

/**
 * As a shell does it, with `**` for any depth. What exists, or matches nothing, stands as it is.
 */
export async function expand(volume: Volume, path: Buffer): Promise<Buffer[]> {
  if (!isPattern(path) || (await volume.run(inodeAt(volume, path, false)))) return [path];
  const { minimatch } = await import("minimatch");
  const namesIn = async (directory: Buffer) => {
    const inode = await volume.run(inodeAt(volume, directory, true));
    return {
      inode,
      entries:
        inode && isDirectory(inode) ? await volume.run(sortedEntries(volume, inode.number)) : [],
    };
  };
  let found = [path.subarray(0, path[0] === SLASH ? 1 : 0)];
  const parts = componentsOf(path).map(textOf);
  if (parts.at(-1) === "**") parts.push("*");
  for (const part of parts) {
    const fits = minimatch.filter(part, {
      nonegate: true,
      nocomment: true,
      nobrace: true,
      noext: true,
      // On Windows it would part a name at its backslashes.
      platform: "linux",
    });
    const next: Buffer[] = part === "**" ? found : [];
    const visited = new Visited();
    for (const directory of found) {
      if (UNLISTED.includes(part)) {
        next.push(joinPath(directory, Buffer.from(part)));
        continue;
      }
      const { inode, entries } = await namesIn(directory);
      for (const { name, type } of inode && visited.isNew(inode) ? entries : []) {
        if (fits(textOf(name)) && (part !== "**" || type === TYPE.directory))
          next.push(joinPath(directory, name));
      }
    }
    found = next;
  }
  if (path.at(-1) === SLASH) found = found.map((one) => Buffer.concat([one, Buffer.of(SLASH)]));
  const existing: Buffer[] = [];
  for (const one of found) if (await volume.run(inodeAt(volume, one, false))) existing.push(one);
  return existing.length > 0 ? existing.sort(Buffer.compare) : [path];
}

/** Runs a command on each of its arguments in turn. Those of one image see one state of it. */
export async function forEachOperand(
  operands: string[],
  { verb, literally, ...opening }: Opening & { verb: string; literally?: boolean },
  use: (volume: Volume, path: Buffer, isOneOfMany: boolean) => Promise<unknown>,
): Promise<void> {
  const all = parseOperands(operands);
  for (const run of runsOf(all, (a, b) => a.image === b.image)) {
    await withVolume(run[0]!.image, opening, async (volume) => {
      for (const { image, path: given } of run) {
        const paths = literally ? [given] : await expand(volume, given);
        for (const path of paths)
          await use(volume, path, all.length + paths.length > 2).catch(
            failing(verb, `${image}:${path}`),
          );
      }
    });
  }
}
