/** `pintosfs trace`: what each operation of a live mount does to its blocks. */
import { spawn } from "node:child_process";
import { constants } from "node:os";
import { basename } from "node:path";
import { StringDecoder } from "node:string_decoder";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Status } from "../../daemon/control/client.js";
import { errnoOf, reasonOf } from "../../device/errors.js";
import { parseOffset } from "../../encoding/sizes.js";
import { fs } from "../../host/fs.js";
import { refuseToOverwrite } from "../../host/image/overwrite.js";
import { hasRawBytes } from "../../host/path-text.js";
import { Atlas } from "../../tools/inspect/atlas.js";
import type { TracedOperation } from "../../tools/trace/events.js";
import type { TraceStart } from "../../web/pages/data.js";
import { assemble, mapOf } from "../../web/pages/page.js";
import { type ImageFlags, readerOf, withVolume } from "../images.js";
import { LiveMount } from "../live-mount.js";
import { printLines, warn, write } from "../output.js";
import { traceLines } from "../text/trace.js";
import { summaryLines } from "../text/trace-summary.js";

interface TraceFlags extends ImageFlags {
  verbose?: boolean;
  json?: boolean;
  html?: string;
}

const POLL_MS = 20;
const MAX_SLOTS_SHOWN = 65536;
const MAX_STEPS_IN_PAGE = 1_000_000;
const SEE_ALL = "-o direct_io,entry_timeout=0,attr_timeout=0,negative_timeout=0";

/** Resolves to the status that a shell would give. */
function runCommand([program, ...args]: string[], isOutputOurs: boolean): Promise<number> {
  if ([program!, ...args].some(hasRawBytes)) {
    warn("the command has bytes that are not UTF-8, which Node cannot pass on; put it in a script");
    return Promise.resolve(126);
  }
  const child = spawn(program!, args, {
    stdio: ["inherit", isOutputOurs ? 2 : "inherit", "inherit"],
  });
  return new Promise((done) => {
    child.on("error", (error) => {
      warn(`cannot run ${program}: ${reasonOf(error)}; check its name`);
      done(127);
    });
    child.on("exit", (status, signal) => done(status ?? 128 + constants.signals[signal!]));
  });
}

/** What the kernel answers by itself never reaches a mount, so no trace can show it. */
function kernelCacheNote({ options }: Status, hasSeenRequests: boolean): string | undefined {
  const keepsNames = [options.entrySeconds, options.attributeSeconds, options.negativeSeconds].some(
    (seconds) => seconds !== 0,
  );
  if (options.directIo && (hasSeenRequests || !keepsNames)) return undefined;
  const what = hasSeenRequests
    ? "reads and lookups that the kernel's own cache answered are not shown"
    : "no request came, so the kernel's own cache answered whatever was asked";
  return `${what}; to see them all, mount with ${SEE_ALL}`;
}

class TraceReader {
  hasSeenRequests = false;
  start: TraceStart = { slots: [], hand: 0, logHead: 0 };
  readonly operations: TracedOperation[] = [];
  private steps = 0;
  private readonly decoder = new StringDecoder();
  private rest = "";

  constructor(private readonly flags: TraceFlags) {}

  async read(chunk: Buffer): Promise<void> {
    const lines = (this.rest + this.decoder.write(chunk)).split("\n");
    this.rest = lines.pop()!;
    const shown = lines.flatMap((line) => this.note(line));
    if (this.flags.json) await write(shown.map((line) => `${line}\n`).join(""));
    else await printLines(shown);
  }

  private note(line: string): string[] {
    const operation: TracedOperation & { count?: number } = JSON.parse(line);
    if (operation.name === "start") {
      this.start = operation as TracedOperation & TraceStart;
      return [];
    }
    if (operation.name === "dropped")
      warn(`${operation.count} operations were dropped here, since this reader fell behind`);
    else this.hasSeenRequests ||= operation.name !== "commit";
    if (this.flags.html !== undefined && this.steps <= MAX_STEPS_IN_PAGE) {
      this.operations.push(operation);
      this.steps += operation.steps.length;
      if (this.steps > MAX_STEPS_IN_PAGE) warn(`the page holds only the first ${this.steps} steps`);
    }
    if (this.flags.json) return [line];
    if (this.flags.html !== undefined || operation.steps.length === 0) return [];
    return this.flags.verbose ? traceLines(operation) : summaryLines(operation);
  }
}

export async function trace(path: string, command: string[], flags: TraceFlags): Promise<void> {
  const mount = new LiveMount(path, parseOffset(flags.offset));
  const status = mount.ask("status");
  const { html } = flags;
  if (html !== undefined) await refuseToOverwrite(status.image, html, "--html");
  const { id } = mount.ask<{ id: number }>("trace", html === undefined ? 0 : MAX_SLOTS_SHOWN);
  let isOver = false;
  const end = (): void => {
    isOver = true;
  };
  // A terminal sends Ctrl-C to the command too, whose end is then ours.
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.on(signal, signal === "SIGINT" && command.length > 0 ? () => {} : end);
  if (command.length === 0) warn(`tracing ${mount.directory}; Ctrl-C stops`);
  else {
    void runCommand(command, flags.json === true).then((code) => {
      process.exitCode = code;
      end();
    });
  }
  const reader = new TraceReader(flags);
  const drain = async (): Promise<void> => {
    for (
      let chunk = mount.ask<Buffer>("events", id);
      chunk.length > 0;
      chunk = mount.ask<Buffer>("events", id)
    ) {
      await reader.read(chunk);
      await nextTurn();
      if (isOver && !isStopped) return;
    }
  };
  let isStopped = false;
  try {
    for (; !isOver; await sleep(POLL_MS)) await drain();
    mount.ask("settle");
    mount.ask("stop", id);
    isStopped = true;
    await drain();
    mount.ask("return", id);
  } catch (error) {
    if (mount.isThere && errnoOf(error) !== "ENOTCONN") throw error;
  }
  const note = kernelCacheNote(status, reader.hasSeenRequests);
  if (note) warn(note);
  if (html === undefined) return;
  const source = mount.isThere ? await readerOf(mount.directory, status.image) : status.image;
  const map = await withVolume(
    source,
    { readOnly: true, offset: `${status.options.offset}` },
    async (volume) => mapOf(await volume.run(new Atlas(volume).fill())),
  );
  const { start, operations } = reader;
  const title = command.length > 0 ? command.join(" ") : basename(mount.directory);
  fs.writeFileSync(
    html,
    assemble("replay", {
      name: title,
      ...map,
      start,
      operations,
      capacity: status.statistics.cache.capacity,
    }),
  );
}
