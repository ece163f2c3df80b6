/** Makes, examines, reads and removes small files, one call after another, and prints the rates. */
import assert from "node:assert/strict";
import host from "node:fs/promises";
import { join } from "node:path";
import { FILE_BYTES, NOISE, SmallFiles } from "./io.js";
import { LIMIT, seconds } from "./measure.js";

interface Contender {
  fs: {
    mkdir(path: string): Promise<unknown>;
    writeFile(path: string, data: Buffer): Promise<unknown>;
    stat(path: string): Promise<{ size: number }>;
    readFile(path: string): Promise<Buffer>;
    unlink(path: string): Promise<unknown>;
    close?(): Promise<unknown>;
  };
  root?: string;
  files?: number;
}

const FILES = 20_000;
const [opener = "", home = "", checkout = ""] = process.argv.slice(2);
/** These are loaded by a name that the compiler does not follow, since they may not be there. */
const load = (name: string) => import(name);
const ours = () => load(join(checkout, "dist/index.js"));

const OPENERS: Record<string, () => Promise<Contender>> = {
  async image() {
    const { mkfs, openImage } = await ours();
    await mkfs(join(home, "disk.img"));
    return { fs: await openImage(join(home, "disk.img")) };
  },
  memory: async () => ({ fs: await (await ours()).openMemory() }),
  "node:fs": async () => ({ fs: host, root: home }),
  memfs: async () => ({ fs: (await load("memfs")).fs.promises }),
  /** A map from whole paths to copies of the bytes. */
  async [LIMIT]() {
    const files = new Map<string, Buffer>();
    const fs: Contender["fs"] = {
      mkdir: async () => {},
      writeFile: async (path, data) => files.set(path, Buffer.from(data)),
      stat: async (path) => ({ size: files.get(path)!.length }),
      readFile: async (path) => Buffer.from(files.get(path)!),
      unlink: async (path) => files.delete(path),
    };
    return { fs };
  },
  // It would take minutes over all the files.
  async AgentFS() {
    const { AgentFS } = await load("agentfs-sdk");
    return { fs: (await AgentFS.open({ path: join(home, "agent.db") })).fs, files: FILES / 20 };
  },
};

const { fs, root = "/", files = FILES } = await OPENERS[opener]!();
const { directories, paths } = new SmallFiles(root, files);
const contentsOf = (index: number) => NOISE.subarray(index, index + FILE_BYTES);
const calls: Record<string, (path: string, index: number) => Promise<unknown>> = {
  create: (path, index) => fs.writeFile(path, contentsOf(index)),
  stat: async (path) => assert.ok((await fs.stat(path)).size === FILE_BYTES),
  read: async (path, index) => assert.ok(contentsOf(index).equals(await fs.readFile(path))),
  unlink: (path) => fs.unlink(path),
};

for (const directory of directories) await fs.mkdir(directory);
const rates: Record<string, number> = {};
for (const pass of ["", ", second pass"]) {
  for (const [name, call] of Object.entries(calls)) {
    const each = async () => {
      for (let index = 0; index < files; index++) await call(paths[index]!, index);
    };
    rates[name + pass] = files / (await seconds(each));
  }
}
await fs.close?.();
console.log(JSON.stringify(rates));
