/** `pintosfs stats`: the counters of a live mount, and its clock as it turns. */

import type { Command } from "commander";
import type { Statistics } from "../../core/monitor.js";
import type { ClockView } from "../../daemon/control/server.js";
import { printable } from "../../encoding/printable.js";
import { parseOffset } from "../../encoding/sizes.js";
import { define } from "../define.js";
import type { ImageFlags } from "../images.js";
import type { LiveMount } from "../live-mount.js";
import { fieldLines, printJson, printLines, write } from "../output.js";

interface StatsFlags extends ImageFlags {
  json?: boolean;
  watch?: boolean;
  reset?: boolean;
}

const FRAME_MS = { terminal: 100, pipe: 1000 };
const SLOTS_SHOWN = 64;
const CELL_WIDTH = { least: 20, most: 40 };
/** So that 64 slots fit in a small terminal. */
const SHORT_LABELS: [RegExp, string][] = [
  [/^(\w+ )?indirect block of /, "ptrs "],
  [/^directory block of /, "dir "],
  [/^attributes of /, "xattr "],
  [/ of /, " "],
];
const ANSI = {
  home: "\x1b[H",
  clear: "\x1b[2J",
  clearRight: "\x1b[K",
  clearBelow: "\x1b[J",
  plain: "\x1b[0m",
  inverse: "\x1b[7m",
  yellow: "\x1b[33m",
};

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

/** A label that is too long loses the start of its path. */
function fitted(label: string, width: number): string {
  const short = printable(
    SHORT_LABELS.reduce((text, [long, brief]) => text.replace(long, brief), label),
  );
  const word = short.slice(0, short.indexOf(" ") + 1);
  return short.length <= width
    ? short.padEnd(width)
    : `${word}…${short.slice(short.length - Math.max(0, width - word.length - 1))}`;
}

function clockLines({ slots, first, hand }: ClockView, capacity: number): string[] {
  const screen = process.stdout.columns || 80;
  const columns = Math.max(1, Math.min(4, Math.floor(screen / CELL_WIDTH.least)));
  const width = Math.min(CELL_WIDTH.most, Math.floor(screen / columns)) - 1;
  const digits = Math.max(...slots.map((slot) => `${slot?.block ?? ""}`.length), 3);
  const cells = slots.map((slot, index) => {
    const isAtHand = first + index === hand;
    const head =
      `${isAtHand ? ">" : " "}${`${slot?.block ?? "."}`.padStart(digits)}` +
      `${slot?.secondChance ? "+" : " "}${slot?.dirty ? "*" : " "}`;
    const text = head + fitted(slot?.label ?? "", width - head.length);
    if (process.env.NO_COLOR) return text;
    return (isAtHand ? ANSI.inverse : "") + (slot?.dirty ? ANSI.yellow : "") + text + ANSI.plain;
  });
  const height = Math.ceil(cells.length / columns);
  const rows = Array.from({ length: height }, (_, row) =>
    cells.filter((_, index) => index % height === row).join(" "),
  );
  const part = capacity > slots.length ? `   (slots ${first} to ${first + slots.length - 1})` : "";
  return [...rows, `> the hand   + second chance   * dirty   . empty${part}`];
}

/** Runs until it is interrupted, or the mount ends. */
async function watch(mount: LiveMount, json: boolean): Promise<void> {
  const { setTimeout: sleep } = await import("node:timers/promises");
  const draws = process.stdout.isTTY && !json;
  let labels = 0;
  try {
    if (draws) labels = mount.ask<{ id: number }>("labels").id;
  } catch {
    // Only the owner may see the names of the files.
  }
  if (draws) await write(ANSI.clear);
  for (; mount.isThere; await sleep(draws ? FRAME_MS.terminal : FRAME_MS.pipe)) {
    const { statistics } = mount.ask("status");
    if (draws) {
      const clock = clockLines(
        mount.ask<ClockView>("face", SLOTS_SHOWN, labels),
        statistics.cache.capacity,
      );
      const lines = [printable(mount.directory), ...counterLines(statistics), ...clock];
      await write(
        ANSI.home + lines.map((line) => `${line}${ANSI.clearRight}\n`).join("") + ANSI.clearBelow,
      );
    } else
      await printLines(json ? [JSON.stringify(statistics)] : [...counterLines(statistics), ""]);
  }
}

async function stats(path: string, flags: StatsFlags): Promise<void> {
  const { LiveMount } = await import("../live-mount.js");
  const mount = new LiveMount(path, parseOffset(flags.offset));
  const { statistics } = mount.ask(flags.reset ? "reset" : "status");
  if (flags.watch)
    await watch(mount, flags.json ?? false).catch((error) =>
      mount.isThere ? Promise.reject(error) : undefined,
    );
  else if (flags.json) await printJson(statistics);
  else if (!flags.reset) await printLines(counterLines(statistics));
}

export function addStats(program: Command): void {
  define(program, "stats <dir>", "show what the cache of a live mount is doing", [
    "stats /mnt/p --watch",
    "stats /mnt/p --reset",
  ])
    .option("--json", "print JSON")
    .option("--watch", "keep showing it; on a terminal, draw the slots and the clock hand")
    .option("--reset", "flush, empty the cache and zero the counters")
    .action(stats);
}
