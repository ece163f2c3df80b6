/** The commands that read and write the contents of files. */
import type { Stats } from "../../../api/fs/platform.js";
import { OPEN_FLAGS } from "../../../api/open-flags.js";
import { errnoOf, FsError } from "../../../device/errors.js";
import { type Definition, type Job, numberOf, type Program, sizeOf } from "../job.js";
import { plural } from "../sentences.js";
import { Mistake } from "../syntax.js";

const { O_WRONLY, O_RDWR, O_CREAT } = OPEN_FLAGS;
const CHUNK_BYTES = 64 * 1024;
const FIRST_DESCRIPTOR = 3;
const ALPHABET = "abcdefghijklmnopqrstuvwxyz";

/** The library's descriptor, if the word is such as `&3`. */
export function descriptorOf({ machine }: Job, word: string): number | undefined {
  if (!/^&\d+$/.test(word)) return undefined;
  const fd = machine.mounted.descriptors.get(Number(word.slice(1)));
  if (fd === undefined) throw new FsError("EBADF");
  return fd;
}

function* withFile(job: Job, file: string, flags: unknown, use: (fd: number) => Program): Program {
  const given = descriptorOf(job, file);
  const fd = given ?? (yield* job.call<number>("open", file, flags));
  try {
    yield* use(fd);
  } finally {
    if (given === undefined) yield* job.call("close", fd);
  }
}

function* changeEach(job: Job, change: (file: string) => Program): Program {
  for (const file of job.operands) yield* job.attempt(`cannot ${job.name} '${file}'`, change(file));
}

export function* writeAll(job: Job, fd: number, bytes: Buffer, at?: number): Program {
  for (let done = 0; done < bytes.length; ) {
    const position = at === undefined ? null : at + done;
    done += yield* job.call<number>("write", fd, bytes, done, bytes.length - done, position);
  }
}

interface Span {
  length: number;
  at?: number;
  by: number;
}

function spanOf(job: Job, defaultChunk: number): Span {
  const [at, by] = [job.take("at", 1), job.take("by", 1)];
  const [, length, extra] = job.operands;
  if (extra !== undefined) throw new Mistake(`extra operand '${extra}'`);
  if (by !== undefined && sizeOf(by) === 0) throw new Mistake("a chunk needs at least one byte");
  return {
    length: length === undefined ? Number.POSITIVE_INFINITY : sizeOf(length),
    at: at === undefined ? undefined : sizeOf(at),
    by: by === undefined ? defaultChunk : sizeOf(by),
  };
}

/** Ends at the first read that comes short. */
function* readSpan(job: Job, fd: number, { length, at, by }: Span, use: (bytes: Buffer) => void) {
  for (let done = 0; done < length; done += by) {
    const wanted = Math.min(by, length - done);
    job.host.spend(wanted);
    const bytes = Buffer.allocUnsafe(wanted);
    const position = at === undefined ? null : at + done;
    const count = yield* job.call<number>("read", fd, bytes, 0, wanted, position);
    job.host.spend(count - wanted);
    use(bytes.subarray(0, count));
    if (count < wanted) return;
  }
}

export const CONTENTS: Record<string, Definition> = {
  echo: {
    usage: "[-n] TEXT [> FILE]",
    about: "print text; > puts it in a file, and >> at a file's end",
    operands: [0],
    run(job) {
      const isBare = job.operands[0] === "-n";
      job.write(Buffer.from(job.operands.slice(Number(isBare)).join(" ") + (isBare ? "" : "\n")));
    },
  },
  cat: {
    usage: "FILE...",
    about: "print files",
    options: "",
    operands: [1],
    *run(job) {
      const span = { length: Number.POSITIVE_INFINITY, by: CHUNK_BYTES };
      const print = (fd: number) => readSpan(job, fd, span, (bytes) => job.write(bytes));
      for (const file of job.operands) yield* job.attempt(file, withFile(job, file, "r", print));
    },
  },
  write: {
    usage: "FILE N [at OFFSET] [by CHUNK]",
    about: "write N bytes, such as 512 or 64K, with one call for each chunk",
    operands: [2],
    *run(job) {
      const { length, at, by } = spanOf(job, Number.POSITIVE_INFINITY);
      if (job.operands.length < 2) throw new Mistake("say how many bytes to write");
      // A write that would run out of calls is refused before it begins.
      job.host.spend(length, Math.ceil(length / by));
      job.host.spend(0, -Math.ceil(length / by));
      const [file, bytes] = [job.operands[0]!, Buffer.alloc(length, ALPHABET)];
      function* fill(fd: number): Program {
        for (let done = 0; done < length; done += by) {
          const position = at === undefined ? undefined : at + done;
          yield* writeAll(job, fd, bytes.subarray(done, done + by), position);
        }
        job.print(`wrote ${plural(length, "byte")}`);
      }
      yield* job.attempt(file, withFile(job, file, O_WRONLY | O_CREAT, fill));
    },
  },
  read: {
    usage: "FILE [N] [at OFFSET] [by CHUNK]",
    about: "read N bytes, or all, without printing them",
    operands: [1],
    *run(job) {
      const [file, span] = [job.operands[0]!, spanOf(job, CHUNK_BYTES)];
      function* scan(fd: number): Program {
        let count = 0;
        yield* readSpan(job, fd, span, (bytes) => {
          count += bytes.length;
        });
        job.print(`read ${plural(count, "byte")}`);
      }
      yield* job.attempt(file, withFile(job, file, "r", scan));
    },
  },
  truncate: {
    usage: "-s [+|-]SIZE FILE...",
    about: "set a file's size; what it gains is a hole",
    operands: [2],
    *run(job) {
      const joined = job.operands.flatMap((word) => /^(-s)(.+)/.exec(word)?.slice(1) ?? word);
      job.operands = joined;
      const given = job.take("-s");
      if (given === undefined) throw new Mistake("you must specify a size, as in -s 4K");
      if (job.operands.length === 0) throw new Mistake("missing file operand");
      const sign = { "+": 1, "-": -1 }[given[0]!];
      const size = sizeOf(sign ? given.slice(1) : given);
      function* resize(fd: number): Program {
        const wanted = sign ? (yield* job.call<Stats>("fstat", fd)).size + sign * size : size;
        yield* job.call("ftruncate", fd, Math.max(0, wanted));
      }
      yield* changeEach(job, (file) => withFile(job, file, O_WRONLY | O_CREAT, resize));
    },
  },
  touch: {
    usage: "FILE...",
    about: "make empty files, or set the times of those that exist",
    options: "",
    operands: [1],
    *run(job) {
      const { sec } = job.machine.environment.now();
      const stamp = (fd: number) => job.call("futimes", fd, sec, sec);
      yield* changeEach(job, function* (file) {
        try {
          yield* withFile(job, file, O_WRONLY | O_CREAT, stamp);
        } catch (error) {
          if (errnoOf(error) !== "EISDIR") throw error;
          yield* job.call("utimes", file, sec, sec);
        }
      });
    },
  },
  open: {
    usage: "FILE",
    about: "print a descriptor; read, write and stat take &3 for a file",
    operands: [1, 1],
    *run(job) {
      function* open(file: string): Program {
        const fd = yield* job.call<number>("open", file, O_RDWR);
        const { descriptors } = job.machine.mounted;
        let number = FIRST_DESCRIPTOR;
        while (descriptors.has(number)) number++;
        descriptors.set(number, fd);
        job.print(`${number}`);
      }
      yield* job.attempt(job.operands[0]!, open(job.operands[0]!));
    },
  },
  close: {
    usage: "FD",
    about: "close a descriptor",
    operands: [1, 1],
    *run(job) {
      const number = numberOf(job.operands[0]!.replace(/^&/, ""));
      const { descriptors } = job.machine.mounted;
      const fd = descriptors.get(number);
      if (fd === undefined) return job.fail(`${number}: Bad file descriptor`);
      descriptors.delete(number);
      yield* job.call("close", fd);
    },
  },
};
