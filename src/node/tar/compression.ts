/**
 * The compression of archives. Node has gzip built in, and the other formats go through their own
 * programs. A stream that is cut short or fails its checksum ends in an error.
 */
import { spawn } from "node:child_process";
import type { Writable } from "node:stream";
import { createGunzip } from "node:zlib";
import { isZero } from "../../device/device.js";
import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { CHUNK_BYTES } from "../copy/tree.js";
import { BLOCK, decodeHeader, malformed } from "./header.js";

type Chunks = AsyncIterable<Buffer>;

export interface Compression {
  program: string;
  debianPackage: string;
  /** Matches the first bytes of a stream, in hexadecimal. */
  mark: RegExp;
  /** Matches the name of a file. */
  suffix: RegExp;
  readingFlags?: string[];
}

export const GZIP: Compression = {
  program: "gzip",
  debianPackage: "gzip",
  mark: /^1f8b/,
  suffix: /\.(t?gz|taz)$/i,
};
const COMPRESSIONS: Compression[] = [
  GZIP,
  { program: "xz", debianPackage: "xz-utils", mark: /^fd377a585a00/, suffix: /\.t?xz$/i },
  { program: "bzip2", debianPackage: "bzip2", mark: /^425a683/, suffix: /\.(t?bz2?|tz2)$/i },
  {
    program: "zstd",
    debianPackage: "zstd",
    // A stream may begin with a frame that is only to be skipped, as pzstd's do.
    mark: /^(28b52ffd|5.2a4d18)/,
    suffix: /\.t?zstd?$/i,
    readingFlags: ["--long=31"],
  },
];
const OTHER_SUFFIXES = /\.(t?lz|lzma|lzo|lz4|z|br|zip|7z)$/i;

/** What a new archive's name asks for. A name that would be untrue of the archive is refused. */
export function compressionFor(name: string, isGzipAsked: boolean): Compression | undefined {
  const named = COMPRESSIONS.find(({ suffix }) => suffix.test(name));
  if (OTHER_SUFFIXES.test(name)) {
    throw new FsError(
      "EINVAL",
      `cannot write the format that ${name} names; end the name in .tar, .gz, .xz, .zst or .bz2`,
    );
  }
  if (isGzipAsked && named && named !== GZIP)
    throw new FsError("EINVAL", `-z means gzip, but ${name} names ${named.program}; leave out -z`);
  return isGzipAsked ? GZIP : named;
}

/** A failure is not reported here, but by whoever reads from the stream's other end. */
function write(into: Writable, chunk: Buffer): Promise<unknown> {
  return new Promise((done) => into.write(chunk, done));
}

/** Passes bytes through a program. Returns what it complained of, if it succeeded all the same. */
async function* filtered(
  input: Chunks,
  { program, debianPackage }: Compression,
  flags: string[],
  failure: (complaint: string) => Error,
): AsyncGenerator<Buffer, string> {
  const child = spawn(program, flags, { windowsHide: true });
  const missing = `${program} is needed for this archive; install the package ${debianPackage}`;
  let complaint = "";
  const ended = new Promise<number | null>((done, fail) => {
    child.on("close", done).on("error", (error) => {
      const reason = `cannot run ${program}: ${reasonOf(error)}`;
      fail(new FsError(errnoOf(error) ?? "EINVAL", errnoOf(error) === "ENOENT" ? missing : reason));
    });
  });
  child.stderr.on("data", (text) => (complaint += text));
  child.stdin.on("error", () => {});
  const feeding = (async () => {
    for await (const chunk of input) await write(child.stdin, chunk);
    child.stdin.end();
  })();
  ended.catch(() => {});
  feeding.catch((error) => child.stdout.destroy(error));
  try {
    yield* child.stdout;
    const status = await ended;
    complaint = complaint.trim().split("\n")[0]!.replace(/\s+/g, " ").trim();
    if (status === null) throw new FsError("EINTR", `${program} was killed by ${child.signalCode}`);
    if (status !== 0) throw failure(complaint || `${program} ended with status ${status}`);
    await feeding;
    return complaint;
  } finally {
    child.kill();
  }
}

/** zlib stops without a word at a zero after a stream, so what follows that is checked here. */
async function* gunzipped(input: Chunks): AsyncGenerator<Buffer> {
  const gunzip = createGunzip({ chunkSize: CHUNK_BYTES });
  const feeding = (async () => {
    let fed = 0;
    for await (const chunk of input) {
      if (gunzip.bytesWritten === fed) await write(gunzip, chunk);
      if (!isZero(chunk.subarray(Math.max(0, gunzip.bytesWritten - fed))))
        throw malformed("something else follows its gzip stream");
      fed += chunk.length;
    }
    gunzip.end();
  })();
  feeding.catch((error) => gunzip.destroy(error));
  try {
    yield* gunzip;
    await feeding;
  } catch (error) {
    throw /^Z_/.test((error as { code: string }).code) ? malformed(reasonOf(error)) : error;
  }
}

/** For the formats that have a program of their own. */
export function compressed(input: Chunks, compression: Compression): Chunks {
  return filtered(input, compression, ["-c"], (complaint) => new FsError("EINVAL", complaint));
}

/**
 * The archive in a stream, whose first bytes tell its compression. `onComplaint` hears what the
 * program said if it succeeded all the same, as bzip2 does when it skips what it cannot read.
 */
export async function* decompressed(
  stream: Chunks,
  onComplaint: (text: string) => void,
): AsyncGenerator<Buffer> {
  const chunks = stream[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  for (let next = await chunks.next(); !next.done; next = await chunks.next()) {
    head = Buffer.concat([head, next.value]);
    if (head.length >= BLOCK) break;
  }
  async function* whole() {
    yield head;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  // A plain archive begins with a name, which may look like a mark.
  const compression =
    !decodeHeader(head) && COMPRESSIONS.find(({ mark }) => mark.test(head.toString("hex", 0, 8)));
  if (!compression) return yield* whole();
  if (compression === GZIP) return yield* gunzipped(whole());
  const flags = ["-dc", ...(compression.readingFlags ?? [])];
  const complaint = yield* filtered(whole(), compression, flags, malformed);
  if (complaint) onComplaint(complaint);
}
