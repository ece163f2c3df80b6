/** `pintosfs stats`: the counters of a live mount, and its clock as it turns. */
import { setTimeout as sleep } from "node:timers/promises";
import type { ClockFace, Statistics } from "../core/statistics.js";
import { askMount, type Status } from "../fuse/control.js";
import { findMount } from "../fuse/mount-point.js";
import { errnoOf, FsError, reasonOf } from "../os/errors.js";
import { FILESYSTEM_TYPE, mountOn } from "../os/mount-table.js";
import { fieldLines, printable, printJson, printLines, write } from "./output.js";

interface StatsFlags {
  json?: boolean;
  watch?: boolean;
  reset?: boolean;
}

const FRAME_MS = { terminal: 100, pipe: 1000 };
const COLUMNS = 8;
const ANSI = {
  home: "\x1b[H",
  clear: "\x1b[2J",
  clearRight: "\x1b[K",
  clearBelow: "\x1b[J",
  plain: "\x1b[0m",
  inverse: "\x1b[7m",
  yellow: "\x1b[33m",
};

function ask(path: string, directory: string, what: "status" | "reset"): Status {
  try {
    return askMount(directory, what);
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    if (code === "EPERM")
      throw new FsError(code, `only the owner of the mount on ${path}, or root, may reset it`);
    if (code === "ENOTCONN")
      throw new FsError(code, `the mount on ${path} is dead; clear it with \`pintosfs umount\``);
    throw new FsError(code, `cannot ask the mount on ${path}: ${reasonOf(error)}`);
  }
}

function counterLines({ blockSize, cache, journal, device }: Statistics): string[] {
  const uses = cache.hits + cache.misses;
  const rate = uses === 0 ? "" : ` (${((100 * cache.hits) / uses).toFixed(1)}% hits)`;
  return fieldLines([
    [
      "cache",
      `${cache.used} of ${cache.capacity} slots used, ${cache.dirty} dirty, ` +
        `${blockSize} bytes each`,
    ],
    ["accesses", `${cache.hits} hits, ${cache.misses} misses${rate}`],
    [
      "blocks",
      `${cache.evictions} evicted, ${cache.readAhead} read ahead, ${cache.writeBacks} written back`,
    ],
    ["journal", `${journal.commits} commits, ${journal.checkpoints} checkpoints`],
    ["device", `${device.reads} reads, ${device.writes} writes, ${device.flushes} flushes`],
  ]);
}

function clockLines({ slots, hand, stride }: ClockFace): string[] {
  const cells = slots.map((slot, index) => {
    const marks = `${slot?.secondChance ? "+" : " "}${slot?.dirty ? "*" : " "}`;
    const text = `${index === hand ? ">" : " "}${String(slot?.block ?? ".").padStart(6)}${marks}`;
    if (process.env.NO_COLOR) return text;
    const style = (index === hand ? ANSI.inverse : "") + (slot?.dirty ? ANSI.yellow : "");
    return style + text + ANSI.plain;
  });
  const rows = Array.from({ length: Math.ceil(cells.length / COLUMNS) }, (_, row) =>
    cells.slice(row * COLUMNS, (row + 1) * COLUMNS).join(""),
  );
  const sampling = stride > 1 ? `   (1 slot in ${stride})` : "";
  return [...rows, `> the hand   + second chance   * dirty   . empty${sampling}`];
}

/** Runs until it is interrupted, or the mount ends. */
async function watch(path: string, directory: string, json: boolean): Promise<void> {
  const draws = process.stdout.isTTY && !json;
  if (draws) await write(ANSI.clear);
  while (mountOn(directory)?.type === FILESYSTEM_TYPE) {
    const { statistics, clock } = ask(path, directory, "status");
    if (draws) {
      const lines = [printable(directory), ...counterLines(statistics), "", ...clockLines(clock)];
      await write(
        ANSI.home + lines.map((line) => `${line}${ANSI.clearRight}\n`).join("") + ANSI.clearBelow,
      );
    } else
      await printLines(json ? [JSON.stringify(statistics)] : [...counterLines(statistics), ""]);
    await sleep(draws ? FRAME_MS.terminal : FRAME_MS.pipe);
  }
}

export async function stats(path: string, flags: StatsFlags): Promise<void> {
  const { directory } = findMount(path);
  const { statistics } = ask(path, directory, flags.reset ? "reset" : "status");
  if (flags.watch) await watch(path, directory, flags.json ?? false);
  else if (flags.json) await printJson(statistics);
  else if (!flags.reset) await printLines(counterLines(statistics));
}
