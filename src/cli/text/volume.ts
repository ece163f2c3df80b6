/** A volume's description, as `info`, `inspect` and `fsck --verbose` print it. */
import { formatSize } from "../../encoding/sizes.js";
import type { describeVolume } from "../../tools/inspect/describe.js";
import type { snapshotUsage } from "../images.js";
import { fieldLines } from "../output.js";

type Description = ReturnType<typeof describeVolume> & Partial<ReturnType<typeof snapshotUsage>>;

export function volumeLines(volume: Description): string[] {
  const blocks = (count: number) => `${formatSize(count * volume.blockSize)} (${count} blocks)`;
  const { snapshots, snapshotBlocks = 0 } = volume;
  const held: [string, string][] = snapshots
    ? [["snapshots", `${snapshots}, which take ${blocks(snapshotBlocks)} more`]]
    : [];
  return fieldLines([
    ["format", `pintosfs version ${volume.version}`],
    ["profile", `${volume.profile}, ${volume.blockSize}-byte blocks`],
    ["label", volume.label || "(none)"],
    ["uuid", volume.uuid],
    ["created", volume.created],
    ["state", volume.state.replace(/^needs recovery$/, "$&, which the next mount does")],
    ["features", volume.features.join(", ") || "(none)"],
    ["size", blocks(volume.blocks)],
    ["used", blocks(volume.usedBlocks)],
    ...held,
    ["free", blocks(volume.freeBlocks)],
    ["inodes", volume.inodes],
    ["groups", `${volume.groups}, ${volume.initialisedGroups} in use`],
    ["log", `${blocks(volume.logBlocks)} from block ${volume.logStart}`],
    ["backup", `superblock in block ${volume.backupSuperblock}`],
  ]);
}
