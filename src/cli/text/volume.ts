/** A volume's description, as `info`, `inspect` and `fsck --verbose` print it. */
import { formatSize } from "../../encoding/sizes.js";
import type { describeVolume } from "../../tools/inspect/describe.js";
import { fieldLines } from "../output.js";

export function volumeLines(volume: ReturnType<typeof describeVolume>): string[] {
  const blocks = (count: number) => `${formatSize(count * volume.blockSize)} (${count} blocks)`;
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
    ["free", blocks(volume.freeBlocks)],
    ["inodes", volume.inodes],
    ["groups", `${volume.groups}, ${volume.initialisedGroups} in use`],
    ["log", `${blocks(volume.logBlocks)} from block ${volume.logStart}`],
    ["backup", `superblock in block ${volume.backupSuperblock}`],
  ]);
}
