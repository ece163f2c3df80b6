/** Node's `test`, with a timeout, and the seed and scratch space that tests share. */
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test as nodeTest } from "node:test";

export const PROFILE_NAMES = ["standard", "pintos"];
export const KIB = 1024;
export const MIB = 1024 * KIB;

/** `SEED=123 npm test` explores other cases. */
export const SEED = Number(process.env.SEED ?? 1);
/** `SCALE=10 npm test` makes the random tests that many times longer. */
export const SCALE = Number(process.env.SCALE ?? 1);

export function test(name, options, body) {
  return nodeTest(name, { timeout: 120_000 * SCALE, ...(body && options) }, body ?? options);
}

export function testEachProfile(name, body, define = test) {
  for (const profile of PROFILE_NAMES) define(`${name} (${profile})`, (t) => body(t, profile));
}

/** A seeded source of numbers and bytes. It prints its seed with the test. */
export function randomFor(t, seed = SEED) {
  t?.diagnostic(`seed ${seed}`);
  let state = Math.imul(seed, 0x9e3779b1) >>> 0 || 1;
  const word = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return state >>> 0;
  };
  const below = (limit) => Math.floor((word() / 2 ** 32) * limit);
  const bytes = (size) =>
    Buffer.from(Uint32Array.from({ length: (size + 3) >> 2 }, word).buffer, 0, size);
  const shuffled = (items) =>
    items
      .map((item) => [word(), item])
      .sort((a, b) => a[0] - b[0])
      .map(([, item]) => item);
  return { below, bytes, shuffled, pick: (items) => items[below(items.length)] };
}

/** The same bytes for the same arguments. */
export const noise = (size, seed = 1) => randomFor(undefined, seed).bytes(size);

const undoLists = new WeakMap();

/** Like `t.after`, but the last to be registered runs first. */
export function defer(t, undo) {
  if (!undoLists.has(t)) {
    undoLists.set(t, []);
    t.after(async () => {
      for (const step of undoLists.get(t).reverse()) await step();
    });
  }
  undoLists.get(t).push(undo);
}

/** A directory that is removed when the test ends. */
export function scratch(t) {
  const directory = fs.realpathSync(
    fs.mkdtempSync(join(tmpdir(), `pintosfs-test-${process.pid}-`)),
  );
  fs.chmodSync(directory, 0o755);
  defer(t, () => fs.rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export function withFile(path, flags, use) {
  const fd = fs.openSync(path, flags);
  try {
    return use(fd);
  } finally {
    fs.closeSync(fd);
  }
}
