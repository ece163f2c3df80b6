/** A filesystem in plain objects, and random operations to run on it and on a volume alike. */
import { crc32 } from "node:zlib";
import fc from "fast-check";
import { noise } from "./test.js";

const NAMES = [
  "a",
  "b",
  "c",
  "نام",
  ...["x", "y", "z", "w"].map((letter, index) => letter.repeat(255 - 40 * index)),
];

/** Operations choose their paths by number, among those that exist when they run. */
export function operationsArbitrary({ blockSize, farBlocks, maxBlocks, length }) {
  const choice = fc.nat(1000);
  const name = fc.constantFrom(...NAMES);
  const near = (blocks) =>
    fc
      .tuple(fc.nat(blocks), fc.constantFrom(0, 0, 1, 100, blockSize - 1))
      .map(([whole, part]) => whole * blockSize + part);
  const offset = fc.oneof({ weight: 4, arbitrary: near(8) }, near(farBlocks));
  const size = fc.oneof({ weight: 3, arbitrary: near(2) }, near(maxBlocks));
  const operation = (kind, weight, fields) => ({
    weight,
    arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
  });
  const operations = fc.oneof(
    operation("create", 5, { directory: choice, name }),
    operation("mkdir", 2, { directory: choice, name }),
    operation("write", 8, { file: choice, offset, size, seed: choice }),
    operation("truncate", 3, { file: choice, offset }),
    operation("link", 2, { file: choice, directory: choice, name }),
    operation("rename", 4, { path: choice, directory: choice, name }),
    operation("unlink", 3, { path: choice }),
    operation("rmdir", 1, { path: choice }),
    operation("hold", 1, { file: choice }),
    operation("drop", 1, {}),
    operation("sync", 4, {}),
  );
  return fc.array(operations, { minLength: length, maxLength: length });
}

export function overwritten(data, offset, bytes) {
  if (bytes.length === 0) return data;
  const result = Buffer.concat([data], Math.max(data.length, offset + bytes.length));
  bytes.copy(result, offset);
  return result;
}

const fileLine = (path, links, data) => `${path} ${links} ${data.length} ${crc32(data)}`;

export class Model {
  /** From each path to its node: `{}` for a directory, `{ data }` for a file. */
  nodes = new Map([["", {}]]);

  /** Turns an operation's choices into paths. Returns undefined if there is nothing to choose. */
  bind({ directory, name, file, path, ...rest }) {
    const pick = (choice, matches) => {
      const paths = [...this.nodes].filter(matches).map(([found]) => found);
      return paths[choice % paths.length];
    };
    const bound = { ...rest };
    if (directory !== undefined) bound.to = `${pick(directory, ([, node]) => !node.data)}/${name}`;
    if (file !== undefined) bound.from = pick(file, ([, node]) => node.data);
    if (path !== undefined) bound.from = pick(path, ([found]) => found !== "");
    return "from" in bound && bound.from === undefined ? undefined : bound;
  }

  /** Returns the errno that Linux would give, or undefined. */
  apply({ kind, from, to, offset, size, seed }) {
    const node = this.nodes.get(from);
    if (["create", "mkdir", "link"].includes(kind)) {
      if (this.nodes.has(to)) return "EEXIST";
      this.nodes.set(to, { create: { data: Buffer.alloc(0) }, mkdir: {}, link: node }[kind]);
    }
    if (kind === "write") node.data = overwritten(node.data, offset, noise(size, seed));
    if (kind === "truncate") node.data = Buffer.concat([node.data, Buffer.alloc(0)], offset);
    if (kind === "unlink" || kind === "rmdir") return this.#remove(from, kind === "rmdir");
    return kind === "rename" ? this.#rename(from, to) : undefined;
  }

  /** One line for each path. `instead` gives one node other contents. */
  lines(instead) {
    const nodes = [...this.nodes.values()];
    const lines = [...this.nodes].slice(1).map(([path, node]) => {
      const links = nodes.filter((other) => other === node).length;
      return node.data
        ? fileLine(path, links, instead?.node === node ? instead.data : node.data)
        : `${path}/`;
    });
    return lines.sort().join("\n");
  }

  #remove(path, asDirectory) {
    if (!this.nodes.get(path).data !== asDirectory) return asDirectory ? "ENOTDIR" : "EISDIR";
    if ([...this.nodes.keys()].some((other) => other.startsWith(`${path}/`))) return "ENOTEMPTY";
    this.nodes.delete(path);
    return undefined;
  }

  #rename(from, to) {
    if (to.startsWith(`${from}/`)) return "EINVAL";
    if (from.startsWith(`${to}/`)) return "ENOTEMPTY";
    if (this.nodes.get(from) === this.nodes.get(to)) return undefined;
    const refusal = this.nodes.has(to) ? this.#remove(to, !this.nodes.get(from).data) : undefined;
    if (refusal) return refusal;
    for (const [path, node] of [...this.nodes]) {
      if (path !== from && !path.startsWith(`${from}/`)) continue;
      this.nodes.delete(path);
      this.nodes.set(to + path.slice(from.length), node);
    }
    return undefined;
  }
}

/** Runs a bound operation on a volume, and returns its errno. `held` keeps the open handles. */
export function perform(fs, { kind, from, to, offset, size, seed }, held) {
  const run = {
    create: async () => (await fs.open(to, "wx")).close(),
    mkdir: () => fs.mkdir(to),
    async write() {
      const handle = await fs.open(from, "r+");
      await handle.write(noise(size, seed), 0, size, offset).finally(() => handle.close());
    },
    truncate: () => fs.truncate(from, offset),
    link: () => fs.link(from, to),
    rename: () => fs.rename(from, to),
    unlink: () => fs.unlink(from),
    rmdir: () => fs.rmdir(from),
    hold: async () => held.push(await fs.open(from)),
    drop: async () => held.shift()?.close(),
    sync: () => fs.sync(),
  };
  return run[kind]().then(
    () => undefined,
    (error) => error.code ?? Promise.reject(error),
  );
}

/** What `Model.lines` gives, read from a volume. */
export async function linesOf(fs) {
  const lines = [];
  for (const name of await fs.readdir("/", { recursive: true })) {
    const stats = await fs.lstat(name);
    lines.push(
      stats.isDirectory()
        ? `/${name}/`
        : fileLine(`/${name}`, stats.nlink, await fs.readFile(name)),
    );
  }
  return lines.sort().join("\n");
}
