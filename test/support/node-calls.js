/**
 * The calls of `node:fs` with arguments for them, and a way to make one on any `fs` in any form.
 */
import nodeFs from "node:fs";

const IS_NODE_20 = process.version.startsWith("v20.");

/** Stand-ins for what differs between the two sides. */
class Path {
  constructor(name) {
    this.name = name;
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
const path = orWrong(
  NAMES.split(" ").map((name) => new Path(name)),
  [...UNUSABLE, "\0"],
);
const fd = orWrong(
  [0, 0, 1, 2].map((index) => new Descriptor(index)),
  [...UNUSABLE, -1, "3", 2 ** 29],
);
const mode = [0o600, 0o755, "644"];
const owner = [-1, process.getuid()];
const time = [1, 1.5, new Date(86_400_000), "7"];
const encoding = [undefined, "utf8", "hex", { encoding: "latin1" }, { encoding: "nonsense" }];
const data = ["text", "", Buffer.from("bytes"), new Uint16Array([1, 2])];
const buffer = orWrong([Buffer.from("0123456789"), new Uint8Array(5)], [true, 1.5]);
const buffers = [[Buffer.from("ab"), Buffer.from("cde")]];
const position = orWrong([null, 0, 3, 5000], [undefined, -1]);
const recursive = [undefined, { recursive: true }, { recursive: false }, { recursive: "false" }];
const flags = orWrong(["r", "r+", "w", "wx", "a", "a+", 2], [...UNUSABLE, "rw"]);
const writing = [undefined, "latin1", { flag: "wx" }, { flag: "r+" }, { mode: 0o600, flush: true }];
const stat = orWrong([undefined, { bigint: true }], [true, "false"]);

/** For each call, the choices for each of its arguments. */
export const ARGUMENTS = {
  access: [path, [undefined, 0, 4, 1]],
  appendFile: [path, data, writing],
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
    [undefined, 1],
  ],
  cp: [path, path, [...recursive, { force: false, errorOnExist: true }]],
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
  mkdir: [path, [...recursive, 0o700]],
  mkdtemp: [path],
  open: [path, flags, [undefined, ...mode]],
  opendir: [path],
  read: [fd, buffer, orWrong([0, 2], [-2, "false", 1.5]), orWrong([1, 3, 20], [-2]), position],
  readdir: [path, [...encoding, { withFileTypes: true }]],
  readFile: [path, encoding],
  readlink: [path, encoding],
  readv: [fd, buffers, position],
  realpath: [orWrong([...path], ["\0"])],
  rename: [path, path],
  rm: [path, [...recursive, { force: true }]],
  rmdir: [path, orWrong([undefined, {}], [null, true])],
  stat: [path, stat],
  statfs: [path],
  symlink: [orWrong(["file", "missing"], UNUSABLE), path],
  truncate: [orWrong([...path], [null, {}, "\0"]), [undefined, 2, 9000]],
  unlink: [path],
  utimes: [path, time, time],
  write: [fd, buffer, orWrong([0, 2], [-2, 1.5]), orWrong([1, 3, 20], [-2]), position],
  writeFile: [path, data, writing],
  writev: [fd, buffers, position],
};

function withCallback(fs, name, args) {
  return new Promise((done, fail) =>
    fs[name](...args, (first, second) =>
      name === "exists" ? done(first) : first ? fail(first) : done(second),
    ),
  );
}

export const FORMS = {
  synchronous: (fs, name, args) => fs[`${name}Sync`](...args),
  callback: withCallback,
  async promise(fs, name, [first, ...rest]) {
    if (!first?.fd)
      return fs.promises[name]?.(first, ...rest) ?? withCallback(fs, name, [first, ...rest]);
    const result = await first[name.replace(/^f/, "")](...rest);
    return result?.bytesRead ?? result?.bytesWritten ?? result;
  },
};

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
    try {
      // From version 22, Node's cpSync ends the process if the target is a dangling link.
      const form = name === "cp" && fs === nodeFs ? "callback" : this.form;
      const result = await FORMS[form](fs, name, args);
      if (name === "close") this.#files[given[0].index] = await this.#open("a+");
      if (name === "open") return { result: await this.#close(result) };
      if (name === "opendir") return { result: [result.path, result.closeSync()] };
      if (name === "mkdtemp") return { result: [result.slice(0, -6), fs.rmdirSync(result)] };
      if (name === "statfs")
        return { result: Object.keys(result).filter((key) => key !== "frsize") };
      const filled = /^read(v)?$/.test(name) && args[1];
      const timed =
        /utimes/.test(name) && fs[{ f: "fstatSync", l: "lstatSync", u: "statSync" }[name[0]]];
      return {
        result: comparable(result),
        filled,
        mtime: timed && timed(args[0].fd ?? args[0]).mtimeMs > 1e12,
      };
    } catch (error) {
      // Node's cp examines both paths at once, and reports whichever fails first.
      if (name === "cp" && /^(ENOTDIR|ELOOP)$/.test(error.code)) return { error: "ENOENT" };
      // Node's own forms disagree on a dangling link in the way of a recursive mkdir.
      const isDisputed = name === "mkdir" && args[1]?.recursive && error.code === "ENOTDIR";
      // Where two arguments are wrong, later versions may name the other one.
      if (!IS_NODE_20 && /^ERR_(INVALID_ARG|OUT_OF)/.test(error.code))
        return { error: "ERR_INVALID" };
      return { error: isDisputed ? "ENOENT" : (error.code ?? error.name) };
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
    if (value instanceof Path) return `${this.home}/${value.name}`;
    if (value instanceof Descriptor) return this.#files[value.index];
    if (Array.isArray(value)) return value.map((part) => Buffer.from(part));
    return ArrayBuffer.isView(value) ? value.constructor.from(value) : value;
  }
}
