/** One plain sentence for each kind of step. `label` is such as "inode of /a". */
import type { Access, CacheEvent } from "../../cache/cache.js";
import { SNAPSHOT_SPAN } from "../../format/snapshots.js";
import { nameOf, type Part } from "../../tools/inspect/snapshot-blocks.js";
import type { Counts } from "./data.js";

export const plural = (count: number, one: string, many = `${one}s`) =>
  `${count} ${count === 1 ? one : many}`;

/** A snapshot's block has the snapshot's id in its upper half. Its label names the snapshot. */
export const plainBlock = (block: number) => block % SNAPSHOT_SPAN;

export const blockName = (block: number, label: string) => `block ${plainBlock(block)} (${label})`;

const USES = { read: "is read", update: "is changed there", overwrite: "is filled anew" };

export function ofSlot(event: CacheEvent, what: string, slot: number, access: Access = "read") {
  const use = USES[access] + (access === "read" ? "" : ", which makes it dirty");
  switch (event) {
    case "hit":
      return `Hit: ${what} is already in slot ${slot}, and ${use}.`;
    case "miss":
      return access === "overwrite"
        ? `Miss: ${what} gets slot ${slot}, with no disk read, since all of it will be written.`
        : `Miss: ${what} had to come from the disk into slot ${slot}, and ${use}.`;
    case "fetch":
      return `Read-ahead gives slot ${slot} to ${what}, before anyone has asked for it.`;
    case "spare":
      return `The hand spares ${what}, which was used lately, and clears its accessed bit.`;
    case "evict":
      return `Slot ${slot} is freed for another block: ${what} is evicted.`;
    case "clean":
      return `Slot ${slot} is clean again, now that ${what} is on the disk.`;
    case "drop":
      return `The cache forgets ${what}, which leaves slot ${slot} empty.`;
  }
}

/** Where a transfer goes: to a block's own place, its copy in the log, or the log's record. */
export type Place = "home" | "copy" | "record" | "seal" | "list";

export function ofTransfer(kind: "read" | "write", place: Place, what: string, by: string) {
  const who = { "read-ahead": "Read-ahead", "write-behind": "Write-behind" }[by] ?? "The disk";
  if (kind === "read")
    return `${who} reads ${place === "copy" ? "the log's copy of " : ""}${what}.`;
  if (place === "list") return `${who} writes the rest of the commit record's list, in ${what}.`;
  if (place === "seal") return `${who} writes the record in ${what} again, to mark it as flushed.`;
  if (place === "record")
    return `${who} writes the commit record, which lists the logged blocks, in ${what}.`;
  return place === "copy"
    ? `${who} writes ${what} to the log, and leaves the block's own place as it was.`
    : `${who} writes ${what} to its own place.`;
}

/** `label` is that of the block which a saved copy stands for. */
export function ofPart(kind: "read" | "write", block: number, part: Part, label: string) {
  if (part.role === "saved copy") {
    const [old, snapshot] = [blockName(part.entry.block, label), nameOf(part.snapshot)];
    return kind === "read"
      ? `The disk reads block ${block}, which has the old ${old} for ${snapshot}.`
      : `The old ${old} is copied to block ${block} for ${snapshot}, before it is overwritten.`;
  }
  const chain = part.snapshot
    ? `the list of copies for ${nameOf(part.snapshot)}`
    : "the table of snapshots";
  const piece = part.pieces.indexOf(block) % 2 ? "the twin of a piece" : "a piece";
  return `The disk ${kind}s block ${block}, ${piece} of ${chain}.`;
}

export const ofUnfinishedPart = (block: number) =>
  `The disk writes block ${block} for the snapshots, but nothing leads there yet.`;

export function ofLookup(name: string, where: string, found?: number, isRemembered = false) {
  const result = found === undefined ? "there is no such name" : `it is inode ${found}`;
  return isRemembered
    ? `An earlier lookup is remembered for "${name}" in ${where}: ${result}.`
    : `The lookup seeks "${name}" in ${where}: ${result}.`;
}

export const MILESTONES = {
  flush: "The disk is flushed, so all that was written so far will outlast a power cut.",
  commit: "The commit is complete: from now on a crash keeps these changes.",
  snapshots: "The superblock has taken up the change to the snapshots, so a crash now keeps it.",
  checkpoint: "A checkpoint has copied the log's blocks to their own places, and emptied the log.",
};

export function ofEnd({ hits, misses, reads, writes }: Counts, unseen: number): string {
  const cache = `${plural(hits, "hit")} and ${plural(misses, "miss", "misses")}`;
  const disk = `read ${plural(reads, "block")} and wrote ${writes}`;
  const rest = unseen > 0 ? ` (the last ${plural(unseen, "step")} went unrecorded)` : "";
  return `Done: the cache had ${cache}, and the disk ${disk}${rest}.`;
}
