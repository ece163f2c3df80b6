/** `pintosfs snapshot`. A mounted volume is changed by its mount, and any other by the command. */
import type { Volume } from "../../core/volume.js";
import { type Created, createSnapshot } from "../../daemon/control/snapshots.js";
import { FsError } from "../../device/errors.js";
import { printable } from "../../encoding/printable.js";
import { formatSize } from "../../encoding/sizes.js";
import { timeInMs } from "../../encoding/time.js";
import { SNAPSHOTS_NAMES } from "../../format/snapshots.js";
import { bytesOf, textOf } from "../../host/path-text.js";
import type { Thread } from "../../threads/thread.js";
import { isoTime } from "../../tools/inspect/describe.js";
import { type ImageFlags, withVolume } from "../images.js";
import { mountWithSnapshots, withVolumeAt } from "../live-mount.js";
import { printJson, printLines, warn } from "../output.js";

function change<T>(image: string, { offset }: ImageFlags, work: (volume: Volume) => Thread<T>) {
  return withVolume(image, { readOnly: false, offset, isBrief: true }, (volume) =>
    volume.run(work(volume)),
  );
}

export async function create(image: string, name: string, flags: ImageFlags): Promise<void> {
  const mount = mountWithSnapshots(image, flags.offset);
  await mount?.takeDirtyPages();
  const { directory } = mount
    ? mount.askAbout<Created>("create", bytesOf(name))
    : await change(image, flags, (volume) => createSnapshot(volume, bytesOf(name)));
  const [usual, other] = SNAPSHOTS_NAMES;
  const place = `, in ${mount ? mount.directory : `${image}:`}/${directory}/${name}`;
  await printLines([`${image}: made the snapshot "${name}"${directory ? place : ""}`]);
  if (!directory) warn(`/${usual} and /${other} are your own; rename one to read the snapshots`);
  else if (directory !== usual) warn(`/${usual} is your own, so the snapshots are in /${other}`);
}

export async function remove(image: string, name: string, flags: ImageFlags): Promise<void> {
  const mount = mountWithSnapshots(image, flags.offset);
  if (mount) mount.askAbout("delete", bytesOf(name));
  else await change(image, flags, ({ snapshots }) => snapshots.delete(bytesOf(name)));
  await printLines([`${image}: deleted the snapshot "${name}"`]);
}

export async function restore(image: string, name: string, flags: ImageFlags): Promise<void> {
  const mount = mountWithSnapshots(image, flags.offset);
  if (mount) {
    throw new FsError(
      "EBUSY",
      `the volume is in use, mounted on ${mount.directory}, where the kernel and programs would ` +
        "keep files that a restore replaces; run `pintosfs umount` and restore its image, " +
        "or copy files back from the snapshot's directory",
    );
  }
  await change(image, flags, ({ snapshots }) => snapshots.restore(bytesOf(name)));
  await printLines([`${image}: restored the snapshot "${name}"`]);
}

function localTime(ms: number): string {
  const local = new Date(ms - new Date(ms).getTimezoneOffset() * 60_000);
  return local.toJSON()?.replace(/T(.{8}).*/, " $1") ?? "?";
}

export async function list(image: string, { json, offset }: ImageFlags & { json?: boolean }) {
  const all = await withVolumeAt(image, offset, (volume) => volume.run(volume.snapshots.list()));
  if (json) {
    return printJson(
      all.map(({ name, created, exclusiveBytes }) => ({
        name: textOf(name),
        created: isoTime(created),
        exclusiveBytes,
      })),
    );
  }
  const rows = all.map(({ name, created, exclusiveBytes }) => ({
    name: printable(textOf(name)),
    time: localTime(timeInMs(created)),
    frees: formatSize(exclusiveBytes),
  }));
  if (rows.length > 0) rows.unshift({ name: "NAME", time: "CREATED", frees: "FREES" });
  const width = Math.max(...rows.map(({ name }) => name.length));
  await printLines(
    rows.map(({ name, time, frees }) => `${name.padEnd(width)}  ${time.padEnd(19)}  ${frees}`),
  );
}
