/**
 * The calls of `node:fs` with arguments for them, and a way to make one on any `fs` in any form.
 */
import nodeFs from "node:fs";
import { pathToFileURL } from "node:url";

/** Stand-ins for what differs between the two sides. */
class Path {
  constructor(name, as = String) {
    this.name = name;
    this.as = as;
  }
}
class Descriptor {
  constructor(index) {
    this.index = index;
  }
}

/**
 * No text and no small number is among those for a path or a descriptor: it could name the host's.
 */
const UNUSABLE = [null, undefined, true, {}, 1.5];
export const WRONG = [...UNUSABLE, "false", -2, Number.NaN];
const orWrong = (values, wrong) => Object.assign(values, { wrong });

const NAMES = "file file new new dir dir/file dir/new empty link to-dir broken file/x new/x dir/";
const ODD_NAMES = `file/ new/ to-dir/ dir/../file loop loop/ ${"n".repeat(256)}`;
const path = orWrong(
  [
    ...`${NAMES} ${NAMES} ${ODD_NAMES}`.split(" ").map((name) => new Path(name)),
    ...["file", "dir", "new"].flatMap((name) =>
      [Buffer.from, pathToFileURL].map((as) => new Path(name, as)),
    ),
  ],
  [...UNUSABLE, "\0", new URL("about:blank")],
);
const fd = orWrong(
  [0, 0, 1, 2].map((index) => new Descriptor(index)),
  [...UNUSABLE, -1, "3", 2 ** 29],
);
const pathOrFd = orWrong([...path, ...fd, ...fd], path.wrong);
const mode = orWrong([0o600, 0o755, "644", 0o4711], [...WRONG, 2 ** 32, "9", "77777777777777"]);
const owner = orWrong([-1, process.getuid()], [...WRONG, 2 ** 32]);
const time = orWrong([1, 1.5, new Date(86_400_000), "7"], [...WRONG, Number.POSITIVE_INFINITY]);
const signals = [{ signal: new AbortController().signal }, { signal: AbortSignal.abort("why") }];
const encoding = orWrong(
  [undefined, null, "utf8", "hex", "buffer", { encoding: "latin1" }, { encoding: null }],
  [...WRONG, { encoding: "nonsense" }, { signal: 1 }],
);
const views = [Buffer.from("0123456789"), new Uint8Array(5), new Uint16Array([1, 2, 3])];
const data = ["text", "", ...views, new DataView(new ArrayBuffer(3))];
const buffer = orWrong([...views], [true, 1.5, null, Buffer.alloc(0)]);
const buffers = orWrong([[Buffer.from("ab"), Buffer.from("cde")], views, []], [...WRONG, [1]]);
const offset = orWrong([0, 2], [-2, "false", 1.5, undefined, 20]);
const length = orWrong([0, 1, 3, 20], [-2]);
const position = orWrong([null, 0, 3, 5000], [undefined, -1]);
const span = [undefined, null, {}, { offset: 1 }, { length: 2, position: 1 }, { offset: -1 }];
const recursive = [undefined, { recursive: true }, { recursive: false }, { recursive: "false" }];
const { O_CREAT, O_DIRECTORY, O_NOFOLLOW } = nodeFs.constants;
const flags = orWrong(
  [..."r r+ rs+ w w+ wx a a+ ax as".split(" "), 2, O_CREAT, O_DIRECTORY, O_NOFOLLOW],
  [...UNUSABLE, "rw"],
);
const writing = orWrong(
  [undefined, "latin1", { flag: "wx" }, { flag: "r+" }, { mode: 0o600, flush: true }, ...signals],
  [...encoding.wrong, { flush: 1 }, { flag: "rw" }, { mode: "9" }],
);
const stat = orWrong([undefined, { bigint: true }, { throwIfNoEntry: false }], [true, "false"]);
const copying = [
  { force: false, errorOnExist: true },
  { recursive: true, dereference: true },
  { recursive: true, verbatimSymlinks: true, preserveTimestamps: true },
  { recursive: true, filter: (from) => !`${from}`.endsWith("/file") },
  { dereference: true, verbatimSymlinks: true },
  { filter: 1 },
  { mode: 8 },
];
const removal = [{ force: true }, { force: 1 }, { maxRetries: -1 }, { retryDelay: 1 }];
const listing = [{ withFileTypes: true }, { withFileTypes: true, encoding: "buffer" }];
const text = orWrong(["text", "", "6162"], UNUSABLE);

/** For each call, the choices for each of its arguments. A second word names another signature. */
export const ARGUMENTS = {
  access: [path, [undefined, 0, 4, 1, 8]],
  appendFile: [pathOrFd, data, writing],
  chmod: [path, mode],
  chown: [path, owner, [-1]],
  close: [fd],
  // Node deletes the target if the source is a directory, and we do not.
  copyFile: [
    orWrong(
      path.filter(({ name }) => /file|broken|x/.test(name)),
      path.wrong,
    ),
    path,
    [undefined, 1, 2, 8],
  ],
  cp: [path, path, [...recursive, ...copying]],
  exists: [path],
  fchmod: [fd, mode],
  fchown: [fd, owner, [-1]],
  fdatasync: [fd],
  fstat: [fd, stat],
  fsync: [fd],
  ftruncate: [fd, [undefined, 2, 9000]],
  futimes: [fd, time, time],
  lchown: [path, owner, [-1]],
  link: [path, path],
  lstat: [path, stat],
  lutimes: [path, time, time],
  mkdir: [path, [...recursive, 0o700, "711", { mode: 0o750, recursive: true }]],
  mkdtemp: [path, orWrong([undefined, "utf8", { encoding: "buffer" }], encoding.wrong)],
  open: [path, flags, orWrong([undefined, ...mode], mode.wrong)],
  "open briefly": [path],
  opendir: [path, [undefined, { bufferSize: 1 }, { encoding: "latin1" }]],
  read: [fd, buffer, offset, length, orWrong([...position, 2n ** 60n], position.wrong)],
  "read options": [fd, buffer, orWrong(span, [[]])],
  readdir: [path, orWrong([...encoding, ...listing], encoding.wrong)],
  readFile: [pathOrFd, orWrong([...encoding, ...signals, { flag: "a+" }], encoding.wrong)],
  readlink: [path, encoding],
  readv: [fd, buffers, position],
  realpath: [orWrong([...path], ["\0"]), encoding],
  rename: [path, path],
  rm: [path, [...recursive, ...removal]],
  rmdir: [path, orWrong([undefined, {}], [null, true])],
  stat: [path, stat],
  statfs: [path, stat],
  symlink: [orWrong(["file", "missing"], UNUSABLE), path, [undefined, "dir", "junction"]],
  truncate: [orWrong([...path], [null, {}, "\0"]), [undefined, 2, 9000]],
  unlink: [path],
  utimes: [path, time, time],
  write: [fd, buffer, offset, length, position],
  "write options": [fd, buffer, orWrong(span, [-2])],
  "write text": [fd, text, position, orWrong([undefined, "hex", "utf16le"], ["nonsense"])],
  writeFile: [pathOrFd, data, writing],
  writev: [fd, buffers, position],
};

/**
 * Notes in `seen` what the callback got beside its first result, and whether it came before the
 * ticks and promises that its caller queued.
 */
function withCallback(fs, name, args, seen) {
  let answer;
  let queued = 2;
  const answered = new Promise((done, fail) => {
    answer = (first, second, ...more) => {
      Object.assign(seen, { isEarly: queued > 0, more });
      if (name === "exists") done(first);
      else if (first) fail(first);
      else done(second);
    };
  });
  fs[name](...args, answer);
  process.nextTick(() => queued--);
  queueMicrotask(() => queued--);
  return answered;
}

export const FORMS = {
  synchronous: (fs, name, args) => fs[`${name}Sync`](...args),
  callback: withCallback,
  promise(fs, name, [first, ...rest], seen) {
    if (first?.fd && !/File$/.test(name)) {
      const called = first[name.replace(/^f/, "")](...rest);
      return called.then((result) => result?.bytesRead ?? result?.bytesWritten ?? result);
    }
    return fs.promises[name]?.(first, ...rest) ?? withCallback(fs, name, [first, ...rest], seen);
  },
};

function described(error) {
  const { name, code, errno, syscall, path, dest, cause } = error;
  const kind = [TypeError, RangeError, Error].find((Kind) => error instanceof Kind)?.name;
  return { error: code ?? name, kind, name, errno, syscall, path, dest, cause };
}

/** A result in a form that is the same on both sides, if they agree. */
function comparable(result) {
  if (Array.isArray(result)) return result.map(comparable).sort();
  if (!result?.isFile) return result;
  const size = result.isDirectory() ? typeof result.size : [result.size, result.nlink];
  const { mode, name, parentPath } = result;
  return `${[result.isFile(), result.isSymbolicLink(), size, mode, name, parentPath]}`;
}

export class Side {
  #files = [];

  constructor(fs, form, home) {
    Object.assign(this, { fs, form, home });
  }

  async reset() {
    const { fs, home } = this;
    await this.closeAll();
    fs.rmSync(home, { recursive: true, force: true });
    for (const name of ["dir", "empty"]) fs.mkdirSync(`${home}/${name}`, { recursive: true });
    for (const name of ["file", "dir/file"]) fs.writeFileSync(`${home}/${name}`, `this is ${name}`);
    for (const [name, target] of Object.entries({
      link: "file",
      "to-dir": "dir",
      broken: "missing",
      loop: "loop",
    })) {
      fs.symlinkSync(target, `${home}/${name}`);
    }
    for (const flag of ["r+", "r", "a"]) this.#files.push(await this.#open(flag));
  }

  async closeAll() {
    for (const file of this.#files.splice(0)) await this.#close(file);
  }

  async call(name, given) {
    const { fs } = this;
    const args = given.map((value) => this.#resolve(value));
    const seen = { isThrown: true };
    try {
      // From version 22, Node's cpSync ends the process if the target is a dangling link.
      const form = name === "cp" && fs === nodeFs ? "callback" : this.form;
      const started = FORMS[form](fs, name, args, seen);
      seen.isThrown = false;
      const result = await started;
      if (name === "close") this.#files[given[0].index] = await this.#open("a+");
      if (name === "open") return { result: await this.#close(result) };
      if (name === "opendir") {
        const entries = [];
        for await (const entry of result) entries.push(entry);
        return { result: [result.path, comparable(entries)] };
      }
      if (name === "mkdtemp") return { result: [result.slice(0, -6), fs.rmdirSync(result)] };
      if (name === "statfs")
        return { result: Object.keys(result).filter((key) => key !== "frsize") };
      const filled = /^read(v)?$/.test(name) && args[1];
      const timed =
        /utimes/.test(name) && fs[{ f: "fstatSync", l: "lstatSync", u: "statSync" }[name[0]]];
      return {
        result: comparable(result),
        ...seen,
        filled,
        mtime: timed && timed(args[0].fd ?? args[0]).mtimeMs > 1e12,
      };
    } catch (error) {
      return { ...described(error), ...seen };
    }
  }

  tree(path = this.home) {
    const { fs } = this;
    const stats = fs.lstatSync(path);
    if (stats.isSymbolicLink()) return fs.readlinkSync(path);
    if (stats.isFile()) return [stats.mode, stats.nlink, fs.readFileSync(path, "latin1")];
    const names = fs.readdirSync(path).sort();
    return [stats.mode, ...names.map((name) => [name, this.tree(`${path}/${name}`)])];
  }

  #open(flag) {
    const path = `${this.home}/opened`;
    this.fs.appendFileSync(path, "some text");
    return this.form === "promise"
      ? this.fs.promises.open(path, flag)
      : this.fs.openSync(path, flag);
  }

  #close(file) {
    return file.fd ? file.close() : this.fs.closeSync(file);
  }

  #resolve(value) {
    if (value instanceof Path) return value.as(`${this.home}/${value.name}`);
    if (value instanceof Descriptor) return this.#files[value.index];
    if (Array.isArray(value)) return value.map((part) => this.#resolve(part));
    return value?.BYTES_PER_ELEMENT ? value.constructor.from(value) : value;
  }
}
