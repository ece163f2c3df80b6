/** Arguments of the form IMAGE:PATH, and opening the images that they name. */
import { existsSync, statSync } from "node:fs";
import { systemEnvironment } from "../core/environment.js";
import { Volume } from "../core/volume.js";
import { FileDevice } from "../device/file-device.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { complain } from "./output.js";

export interface ImagePath {
  image: string;
  path: Buffer;
}

function splitAt(argument: string, colon: number): ImagePath {
  return { image: argument.slice(0, colon), path: Buffer.from(argument.slice(colon + 1) || "/") };
}

/** Either part may hold colons, so the image ends at the first one that follows a file's name. */
export function asImagePath(argument: string): ImagePath | undefined {
  for (let colon = argument.indexOf(":", 1); colon > 0; colon = argument.indexOf(":", colon + 1)) {
    const image = argument.slice(0, colon);
    if (existsSync(image) && !statSync(image).isDirectory()) return splitAt(argument, colon);
  }
  // A mistyped image should be reported as one. Index 1 would be a Windows drive.
  const colon = argument.indexOf(":/", 2);
  return colon > 0 && !existsSync(argument.slice(0, colon + 1))
    ? splitAt(argument, colon)
    : undefined;
}

/** A bare IMAGE means its root. */
export function parseImagePath(argument: string): ImagePath {
  const colon = existsSync(argument) ? -1 : argument.indexOf(":");
  return asImagePath(argument) ?? splitAt(argument, colon > 0 ? colon : argument.length);
}

export async function withVolume<T>(
  image: string,
  readOnly: boolean,
  use: (volume: Volume) => Promise<T>,
): Promise<T> {
  const environment = systemEnvironment({ report: complain });
  const volume = await Volume.open(await FileDevice.open(image, { readOnly }), {
    readOnly,
    environment,
    accessTimes: false,
  });
  try {
    return await use(volume);
  } finally {
    await volume.close();
  }
}

/**
 * Runs `action`, and reports its failure as "cannot VERB NAME: why" without stopping the command.
 */
export async function trying(
  verb: string,
  name: string,
  action: () => Promise<unknown>,
): Promise<void> {
  try {
    await action();
  } catch (error) {
    const code = errnoOf(error);
    if (!code) throw error;
    const remedy = code === "EIO" ? "; run `pintosfs fsck`" : "";
    complain(new FsError(code, `cannot ${verb} ${name}: ${reasonOf(error)}${remedy}`));
  }
}

/** Runs a command on each of its IMAGE:PATH arguments in turn. */
export async function forEachImagePath(
  operands: string[],
  { verb, readOnly }: { verb: string; readOnly: boolean },
  use: (volume: Volume, path: Buffer) => Promise<unknown>,
): Promise<void> {
  for (const operand of operands) {
    const { image, path } = parseImagePath(operand);
    await withVolume(image, readOnly, (volume) =>
      trying(verb, `${image}:${path}`, () => use(volume, path)),
    );
  }
}
