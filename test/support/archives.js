/** Archives made by hand, for what no program writes on demand, and trees to make real ones of. */
import { createHash } from "node:crypto";
import fs from "node:fs";
import { run } from "./mounts.js";

const latin1 = (text) => Buffer.from(text, "latin1");
const padded = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 511)]);

export const END = Buffer.alloc(1024);

/** A number of any size or sign, as GNU tar writes those that octal cannot hold. */
export function base256(value, length) {
  const digits = BigInt.asUintN(8 * length, BigInt(value)).toString(16);
  const field = Buffer.from(digits.padStart(2 * length, "0"), "hex");
  field[0] |= 0x80;
  return field;
}

/** It shares no code with the product, so that the two cannot share a mistake. */
export function member(name, { flag = "0", data = "", link = "", isSigned, ...given } = {}) {
  const body = latin1(data);
  const block = Buffer.alloc(512);
  const numbers = { mode: 0o750, uid: 1, gid: 2, size: body.length, mtime: 1e9, ...given };
  const places = { mode: 100, uid: 108, gid: 116, size: 124, mtime: 136, major: 329, minor: 337 };
  for (const [key, at] of Object.entries(places)) {
    const value = numbers[key] ?? 0;
    const digits = key === "size" || key === "mtime" ? 11 : 7;
    block.set(Buffer.isBuffer(value) ? value : latin1(value.toString(8).padStart(digits, "0")), at);
  }
  block.write(name, 0, 100, "latin1");
  block.write(`        ${flag}${link}`, 148, "latin1");
  block.write("ustar\x0000", 257, "latin1");
  const sum = (isSigned ? new Int8Array(block) : block).reduce((total, byte) => total + byte, 0);
  block.write(`${sum.toString(8).padStart(6, "0")}\0`, 148);
  return Buffer.concat([block, padded(body)]);
}

export function records(values, flag = "x") {
  const lines = Object.entries(values).map(([key, value]) => {
    const rest = ` ${key}=${value}\n`;
    let length = rest.length;
    while (`${length}${rest}`.length !== length) length++;
    return `${length}${rest}`;
  });
  return member("records", { flag, data: lines.join("") });
}

/** `can` says what the format that will hold the tree has room for. */
export function growTree(top, { below, bytes, pick }, can) {
  const at = (path) => latin1(`${top}/${path}`);
  const [directories, files, all] = [["."], [], []];
  const sh = [];
  const timed = new Map(can.times.map((time) => [time, []]));
  const quoted = (text) => `$'${latin1(text).toString("hex").replace(/../g, "\\x$&")}'`;
  const add = (path, kind) => {
    const size = pick([0, 1, 511, 512, 513, 4096, below(40_000)]);
    if (kind === "directory") {
      fs.mkdirSync(at(path));
      directories.push(path);
    } else if (kind === "link")
      fs.symlinkSync(latin1(`\xff${"t/".repeat(below(can.link / 2))}`), at(path));
    else if (kind === "hard") return fs.linkSync(at(pick(files)), at(path));
    else if (kind === "special")
      run("bash", ["-c", `mknod ${quoted(path)} ${pick(["p", "c 1 3", "b 259 70000"])}`], {
        cwd: top,
      });
    else {
      fs.writeFileSync(at(path), pick([bytes(size), bytes(size), Buffer.alloc(size)]));
      if (path.length < can.link) files.push(path);
    }
    if (kind === "sparse") {
      const fd = fs.openSync(at(path), "r+");
      for (let piece = pick([0, 3, 40]); piece > 0; piece--)
        fs.writeSync(fd, bytes(100), 0, 100, piece * 16_384 + below(5000));
      fs.ftruncateSync(fd, pick([fs.fstatSync(fd).size, 700_001]));
      fs.closeSync(fd);
    }
    all.push([path, kind]);
  };
  fs.mkdirSync(top);
  add("./first", "file");
  // One of these has a slash at each place near the end of the header's name.
  for (let length = 94; length < 100 && can.name > 100; length++) {
    add(`./${"d".repeat(length - 1)}`, "directory");
    add(`./${"d".repeat(length - 1)}/file`, "file");
  }
  const kinds = ["file", "file", "directory", "link", "hard", "sparse"];
  for (let index = 0; index < 50; index++) {
    const word = pick(["plain", "a b", "\xc3\xa9", "\xff\xfe", "=\n%", "-\\"]);
    const path = `${pick(directories)}/${index}${word.padEnd(pick([0, 0, 40, below(250)]), "n")}`;
    if (path.length < can.name) add(path, pick(can.specials ? [...kinds, "special"] : kinds));
  }
  for (const [path, kind] of all) {
    const name = quoted(path);
    fs.lchownSync(at(path), pick(can.ids), pick(can.ids));
    if (kind !== "link") fs.chmodSync(at(path), pick([0o644, 0o755, 0o4711, 0o2750, 0o1777, 0]));
    if (can.xattrs && kind !== "link" && kind !== "special" && below(3) === 0) {
      const value = `0x00${bytes(below(200)).toString("hex")}`;
      sh.push(`setfattr -n ${quoted(`user.${pick(can.xattrs)}`)} -v ${value} ${name}`);
      sh.push(`setfacl -m ${kind === "directory" ? "d:g:4343:rx," : ""}u:4242:rw ${name}`);
    }
    timed.get(pick(can.times)).push(name);
  }
  for (const [time, names] of timed) sh.push(`touch -h -d @${time} . ${names.join(" ")}`);
  run("bash", ["-e"], { cwd: top, input: sh.join("\n") });
}

/** All that an archive can say of each file below `top`. */
export function describeTree(top) {
  const cwd = { cwd: top, encoding: "latin1" };
  const dump = run("getfattr", ["-RPhd", "-m", "^(user|trusted|system)", "-e", "hex", "."], cwd);
  const xattrs = dump.split("\n\n").map((lines) => lines.split("\n").sort().join(" "));
  const firstNames = new Map();
  const lines = [];
  const visit = (path) => {
    const at = latin1(`${top}/${path}`);
    const stats = fs.lstatSync(at, { bigint: true });
    const { ino, mode, uid, gid, rdev, mtimeNs } = stats;
    if (!firstNames.has(ino)) firstNames.set(ino, path);
    let contents = stats.isSymbolicLink() ? fs.readlinkSync(at, "latin1") : "";
    if (stats.isFile()) contents = createHash("sha1").update(fs.readFileSync(at)).digest("hex");
    const facts = [mode.toString(8), uid, gid, rdev, mtimeNs, contents, firstNames.get(ino)];
    if (path !== ".") lines.push(`${path} ${facts.join(" ")}`);
    if (stats.isDirectory())
      for (const name of fs.readdirSync(at, "latin1").sort()) visit(`${path}/${name}`);
  };
  visit(".");
  return [...lines, ...xattrs.sort()];
}
