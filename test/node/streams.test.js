/** Streams and file handles, compared with Node's own on generated uses. */
import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import node from "node:fs";
import { setImmediate as turn } from "node:timers/promises";
import { inspect } from "node:util";
import { openMemory } from "../../dist/index.js";
import { defer, randomFor, SCALE, scratch, test } from "../support/test.js";

const TEXT = "one\ntwo\r\nthree é\nfour";
const EVENTS = ["open", "ready", "data", "end", "finish", "close", "error"];
const named = (error) => `${error.name} ${error.code} ${error.syscall}`;

async function memoryFs(t) {
  const volume = await openMemory({ size: "4M" });
  defer(t, volume.close);
  return volume.fs;
}

/** Runs each generated plan on a file of the host and of a volume, which must log the same. */
async function compare(t, count, generate, perform) {
  const [random, ours, host] = [randomFor(t), await memoryFs(t), scratch(t)];
  const outcome = async (fs, file, plan) => {
    fs.writeFileSync(file, TEXT);
    const log = [];
    await perform(fs, file, plan, log);
    return [...log, fs.readFileSync(file, "latin1")];
  };
  for (let left = count * SCALE; left > 0; left--) {
    const plan = generate(random);
    const wanted = await outcome(node, `${host}/file`, plan);
    const got = await outcome(ours, "/file", plan);
    assert.deepEqual(got, wanted, inspect({ plan, got, wanted }, { depth: 5 }));
  }
}

const MAKERS = {
  create: (fs, kind, ...args) => fs[`create${kind}`](...args),
  "new create": (fs, kind, ...args) => new fs[`create${kind}`](...args),
  new: (fs, kind, ...args) => new fs[kind](...args),
  call: (fs, kind, ...args) => fs[kind](...args),
  subclass: (fs, kind, ...args) => new (class extends fs[kind] {})(...args),
  apply(fs, kind, ...args) {
    const stream = Object.create(Object.create(fs[kind].prototype));
    fs[kind].apply(stream, args);
    return stream;
  },
  "own open"(fs, kind, ...args) {
    class Opening extends fs[kind] {
      open() {
        fs.open(this.path, this.flags, this.mode, (error, fd) => {
          if (error) return this.emit("error", error);
          this.fd = fd;
          return this.emit("open", fd);
        });
      }
    }
    return new Opening(...args);
  },
};

function streamPlan({ pick, below }) {
  const choices = {
    start: [0, 2, 5, 100, -1],
    end: [0, 4, 9, 100, "4"],
    autoClose: [true, false],
    emitClose: [true, false],
    flush: [true, false, true, "yes"],
    highWaterMark: [3, 7],
    encoding: ["utf8", "hex", "latin1", "none"],
    flags: ["r", "r+", "w", "a", "wx"],
  };
  const some = Object.entries(choices).filter(() => below(4) === 0);
  return {
    kind: pick(["ReadStream", "WriteStream"]),
    maker: pick(Object.keys(MAKERS)),
    source: pick(["path", "path", "missing", "number", "handle", "handle", "closed handle"]),
    access: pick(["r+", "r+", "r+", "r", "a"]),
    options: Object.fromEntries(some.map(([name, values]) => [name, pick(values)])),
    isInherited: below(8) === 0,
    isWatched: below(4) === 0,
    chunks: below(4),
    action: pick(["abort", "abort", "destroy", "fail", "close", "close handle"]),
    moment: pick(["before", "at once", "open", "ready", "data", "end", "finish", "never", "never"]),
  };
}

/** Makes the stream's calls through an `fs` option, and logs them. */
function watching(fs, log) {
  const watch = (name) => [name, (...args) => log.push(`fs.${name}`) && fs[name](...args)];
  return Object.fromEntries(["open", "read", "write", "writev", "fsync", "close"].map(watch));
}

function makeStream(fs, file, plan, more) {
  const options = { ...plan.options, ...more };
  const path = plan.source === "missing" ? `${file}/missing` : file;
  return MAKERS[plan.maker](
    fs,
    plan.kind,
    path,
    plan.isInherited ? Object.create(options) : options,
  );
}

async function useStream(fs, file, plan, log) {
  const { source, kind } = plan;
  // Given a path and an aborted signal, Node closes first and opens at some later time.
  const opens = source === "path" || source === "missing";
  const moment = opens && plan.moment === "before" ? "at once" : plan.moment;
  const handle = source.endsWith("handle") ? await fs.promises.open(file, plan.access) : undefined;
  handle?.on("close", () => log.push("handle close"));
  if (source === "closed handle") await handle.close();
  const fd = source === "number" ? fs.openSync(file, plan.access) : handle;
  const stopper = new AbortController();
  if (moment === "before") stopper.abort();
  let stream;
  try {
    const calls = plan.isWatched ? watching(fs, log) : undefined;
    stream = makeStream(fs, file, plan, { fd, signal: stopper.signal, fs: calls });
  } catch (error) {
    log.push(`throws ${named(error)}`);
    if (source === "number") fs.closeSync(fd);
    else if (handle?.fd >= 0) await closeHeld(handle);
    return;
  }
  log.push(stream instanceof fs[kind], stream instanceof node[kind], stream.pending);
  const wouldHang = kind === "WriteStream" && plan.options.autoClose === false;
  const act = {
    abort: () => stopper.abort(),
    destroy: () => stream.destroy(),
    fail: () => stream.destroy(new RangeError("failed")),
    close: () => stream.close(() => log.push("called back")),
    "close handle": () => void (wouldHang || handle?.close()),
  }[plan.action];
  for (const name of EVENTS) {
    const detail = { data: (chunk) => inspect(chunk), error: named }[name] ?? (() => "");
    stream.on(name, (value) => log.push(`${name} ${detail(value)}`));
  }
  for (let index = 0; kind === "WriteStream" && index < plan.chunks; index++)
    stream.write(`${index}0`, (error) => log.push(`written ${error?.code}`));
  if (moment === "at once") act();
  else stream.once(moment, act);
  if (kind === "WriteStream") stream.end();
  const isOver = () => stream.readableEnded || stream.writableFinished || stream.errored;
  while (stream.destroyed ? !stream.closed : !isOver()) await turn();
  await turn();
  while (stream.destroyed && !stream.closed) await turn();
  log.push(stream.destroyed, stream.pending, stream.bytesRead, stream.bytesWritten);
  log.push(handle?.fd === -1);
  stream.destroy();
  while (!stream.closed) await turn();
  await turn();
}

/** Node's handle stays held by a stream that it refused to make, and would never close. */
async function closeHeld(handle) {
  const unref = Object.getOwnPropertySymbols(Object.getPrototypeOf(handle)).find(
    (symbol) => symbol.description === "kUnref",
  );
  handle.removeAllListeners("close");
  const closing = handle.close();
  if (unref && handle.fd >= 0) handle[unref]();
  await closing;
}

test("streams emit what Node's do, however they are made and stopped", (t) =>
  compare(t, 600, streamPlan, useStream));

const bytes = (size) => Buffer.alloc(size, "b");
const aborted = () => ({ signal: AbortSignal.abort() });
const HANDLE_CALLS = [
  (h) => h.read(),
  (h) => h.read(null),
  (h) => h.read(bytes(4)),
  (h) => h.read(bytes(0)),
  (h) => h.read(new Uint16Array(3), 1, 4, 2),
  (h) => h.read(bytes(4), null, null, null),
  (h) => h.read(bytes(4), 1),
  (h) => h.read(bytes(4), 1, 9),
  (h) => h.read(bytes(4), -1),
  (h) => h.read(bytes(4), { offset: 1, position: 3 }),
  (h) => h.read({ buffer: bytes(5), length: 2 }),
  (h) => h.read({ buffer: bytes(5) }, undefined, undefined, undefined),
  (h) => h.read({ buffer: "text" }),
  (h) => h.read("text"),
  (h) => h.readv([bytes(2), bytes(3)]),
  (h) => h.readv([bytes(2)], 4),
  (h) => h.readv("text"),
  (h) => h.write("é"),
  (h) => h.write(""),
  (h) => h.write("6162", 3, "hex"),
  (h) => h.write(bytes(0)),
  (h) => h.write(bytes(4), 1, 2, 30),
  (h) => h.write(bytes(4), { length: 1 }),
  (h) => h.write(bytes(4), null),
  (h) => h.write(bytes(4), 5),
  (h) => h.write(new DataView(new ArrayBuffer(2))),
  (h) => h.write(7),
  (h) => h.writev([]),
  (h) => h.writev([bytes(1), bytes(2)], 1),
  (h) => h.writev(["text"]),
  (h) => h.readFile(),
  (h) => h.readFile("hex"),
  (h) => h.readFile(aborted()),
  (h) => h.readFile({ signal: 1 }),
  (h) => h.writeFile("whole"),
  (h) => h.writeFile(["in", bytes(2), "parts"]),
  (h) => h.writeFile("late", aborted()),
  (h) => h.writeFile(7),
  (h) => h.appendFile("6162", "hex"),
  (h) => h.appendFile("late", aborted()),
  (h) => h.truncate(),
  (h) => h.truncate(6),
  (h) => h.truncate("6"),
  (h) => h.stat().then((stats) => stats.size),
  (h) => h.stat({ bigint: true }).then((stats) => stats.size),
  (h) => h.chmod("644"),
  (h) => h.chmod(),
  (h) => h.chown(-1, -1),
  (h) => h.utimes(1, new Date(2000)),
  (h) => h.sync(),
  (h) => h.datasync(),
];

function handlePlan({ pick, below }) {
  const step = () => ({ call: `${pick(HANDLE_CALLS)}`, closes: below(6) === 0 });
  return { access: pick(["r+", "r+", "r", "a", "w+"]), steps: Array.from({ length: 5 }, step) };
}

async function useHandle(fs, file, { access, steps }, log) {
  const handle = await fs.promises.open(file, access);
  handle.on("close", () => log.push("close"));
  for (const { call, closes } of steps) {
    const calling = HANDLE_CALLS.find((one) => `${one}` === call)(handle);
    const closing = closes && handle.close();
    log.push(handle.fd === -1, await calling.then(inspect, named), await closing, handle.fd === -1);
  }
  await handle[Symbol.asyncDispose]();
}

test("a handle's calls give what Node's do, also when it is closed under them", (t) =>
  compare(t, 150, handlePlan, useHandle));

async function collected(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}
const webBytes = async (stream) =>
  Buffer.concat((await collected(stream)).map((chunk) => new Uint8Array(chunk)));
/** Node 20 crashes when a handle closes under a web stream of the other type. */
const BYTES = { type: "bytes" };
const HANDLE_USES = {
  lines: (h) => collected(h.readLines()),
  "lines, left open": (h) => collected(h.readLines({ start: 4, autoClose: false })),
  "a web stream": (h) => webBytes(h.readableWebStream()),
  "two web streams": (h) => [h.readableWebStream(BYTES), h.readableWebStream()],
  "a web stream after close": (h) => h.close().then(() => h.readableWebStream()),
  "close under a web stream": async (h) => {
    const stream = h.readableWebStream(BYTES);
    await h.close();
    return webBytes(stream);
  },
  "a reader with its own buffer": async (h) => {
    const reader = h.readableWebStream(BYTES).getReader({ mode: "byob" });
    return [await reader.read(new Uint8Array(99)), await reader.read(new Uint8Array(9))];
  },
  "close under two streams": async (h) => {
    const streams = [h.createReadStream(), h.createWriteStream()];
    streams[1].write("still written");
    await h.close();
    return streams.map((stream) => stream.destroyed);
  },
  "a wrapped read": async (h) => {
    const [read, sizes] = [h.read, []];
    h.read = (...args) => sizes.push(args[2]) && read.apply(h, args);
    return [await h.createReadStream({ end: 5, highWaterMark: 4 }).toArray(), sizes];
  },
};

for (const [name, use] of Object.entries(HANDLE_USES))
  test(`a handle acts as Node's does with ${name}`, (t) =>
    compare(t, 1, Object, async (fs, file, _, log) => {
      const handle = await fs.promises.open(file, "r+");
      log.push(await (async () => use(handle))().catch(named));
      await handle.close();
      log.push(handle.fd);
    }));

test("a handle closes after a stream that left it open, where Node's would hang", async (t) => {
  const fs = await memoryFs(t);
  const handle = await fs.promises.open("/file", "w");
  assert.ok(handle instanceof EventEmitter);
  await once(handle.createWriteStream({ autoClose: false }).end("kept"), "finish");
  await handle.close();
  assert.deepEqual([handle.fd, fs.readFileSync("/file", "utf8")], [-1, "kept"]);
});

test("a web stream closes its handle if asked to", async (t) => {
  const fs = await memoryFs(t);
  fs.writeFileSync("/file", TEXT);
  const handle = await fs.promises.open("/file");
  const read = await webBytes(handle.readableWebStream({ autoClose: true }));
  assert.deepEqual([`${read}`, handle.fd], [TEXT, -1]);
});

test("closing a handle reports a lost descriptor, but not a closed volume", async () => {
  const volume = await openMemory({ size: "4M" });
  const [lost, left] = [await volume.open("/a", "w"), await volume.open("/b", "w")];
  volume.closeSync(lost.fd);
  await assert.rejects(lost.close(), { code: "EBADF", syscall: "close" });
  await volume.close();
  await left.close();
});

test("streams heed what is replaced in the volume's fs", async (t) => {
  const [fs, log] = [await memoryFs(t), []];
  Object.assign(fs, watching({ ...fs }, log));
  fs.WriteStream = class extends fs.WriteStream {};
  const stream = fs.createWriteStream("/file");
  await once(stream.end("text"), "close");
  assert.ok(stream instanceof fs.WriteStream);
  assert.deepEqual(log, ["fs.open", "fs.write", "fs.close"]);
});
