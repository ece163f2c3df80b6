/**
 * What the calls should do when they run one at a time.
 *
 * A state maps each file's id to its node, and is never changed. A file's contents are cells of a
 * quarter of a block, each filled with one byte.
 */
export const ROOT = 0;
/** Stands in a state for a node that maps each snapshot's name to the state that it keeps. */
const SNAPSHOTS = "snapshots";
export const EMPTY = new Map([
  [ROOT, { entries: {}, parent: ROOT }],
  [SNAPSHOTS, {}],
]);

class Refusal {
  constructor(code) {
    this.code = code;
  }
}

function refuseIf(condition, code) {
  if (condition) throw new Refusal(code);
}

const change = (state, id, changes) => state.set(id, { ...state.get(id), ...changes });
const isDirectory = (state, id) => state.get(id).entries !== undefined;

function find(state, directory, name) {
  const { entries, parent, isGone } = state.get(directory);
  refuseIf(isGone, "ENOENT");
  return name === ".." ? parent : entries[name];
}

function bind(state, directory, name, id) {
  const { [name]: _, ...entries } = state.get(directory).entries;
  change(state, directory, { entries: id === undefined ? entries : { ...entries, [name]: id } });
  if (id !== undefined && isDirectory(state, id)) change(state, id, { parent: directory });
}

function holds(state, id, directory) {
  return id === directory || (directory !== ROOT && holds(state, id, state.get(directory).parent));
}

function drop(state, id, wantsDirectory) {
  refuseIf(isDirectory(state, id) !== wantsDirectory, wantsDirectory ? "ENOTDIR" : "EISDIR");
  if (!wantsDirectory) return;
  refuseIf(Object.keys(state.get(id).entries).length > 0, "ENOTEMPTY");
  change(state, id, { isGone: true });
}

function keepCells(state, file, keeps) {
  const kept = Object.entries(state.get(file).cells).filter(([cell]) => keeps(Number(cell)));
  change(state, file, { cells: Object.fromEntries(kept) });
}

const RULES = {
  create(state, { directory, name, id, makesDirectory }) {
    refuseIf(find(state, directory, name) !== undefined, "EEXIST");
    state.set(id, makesDirectory ? { entries: {} } : { size: 0, cells: {} });
    bind(state, directory, name, id);
  },
  link(state, { file, directory, name }) {
    refuseIf(find(state, directory, name) !== undefined, "EEXIST");
    bind(state, directory, name, file);
  },
  remove(state, { directory, name, what }) {
    const id = find(state, directory, name);
    refuseIf(id === undefined, "ENOENT");
    drop(state, id, what === "directory");
    bind(state, directory, name, undefined);
  },
  rename(state, { directory, name, newDirectory, newName, mode }) {
    const [moved, other] = [find(state, directory, name), find(state, newDirectory, newName)];
    const hasOther = other !== undefined;
    refuseIf(moved === undefined || (mode === "exchange" && !hasOther), "ENOENT");
    refuseIf(hasOther && mode === "no-replace", "EEXIST");
    refuseIf(holds(state, moved, newDirectory), "EINVAL");
    refuseIf(holds(state, other, directory), mode === "exchange" ? "EINVAL" : "ENOTEMPTY");
    if (moved === other) return;
    if (hasOther && mode === "replace") drop(state, other, isDirectory(state, moved));
    bind(state, directory, name, mode === "exchange" ? other : undefined);
    bind(state, newDirectory, newName, moved);
  },
  lookup: (state, { directory, name }) => `${find(state, directory, name)}`,
  list: (state, { directory }) => Object.keys(state.get(directory).entries).sort().join(),
  write(state, { file, from, to, value }) {
    const cells = { ...state.get(file).cells };
    for (let cell = from; cell < to; cell++) cells[cell] = value;
    change(state, file, { cells, size: Math.max(state.get(file).size, to) });
  },
  read(state, { file, from, to }) {
    const { cells, size } = state.get(file);
    const length = Math.max(0, Math.min(to, size) - from);
    return Array.from({ length }, (_, index) => cells[from + index] ?? 0).join();
  },
  truncate(state, { file, to }) {
    keepCells(state, file, (cell) => cell < to);
    change(state, file, { size: to });
  },
  punch(state, { file, from, to }) {
    keepCells(state, file, (cell) => cell < from || cell >= to);
  },
  reserve() {},
  sync() {},
  reader() {},
  snapshot(state, { name }) {
    refuseIf(name in state.get(SNAPSHOTS), "EEXIST");
    change(state, SNAPSHOTS, { [name]: new Map(state).set(SNAPSHOTS, {}) });
  },
  forget(state, { name }) {
    const { [name]: kept, ...others } = state.get(SNAPSHOTS);
    refuseIf(!kept, "ENOENT");
    state.set(SNAPSHOTS, others);
  },
  restore(state, { name }) {
    const kept = state.get(SNAPSHOTS)[name];
    refuseIf(!kept, "ENOENT");
    for (const [id, node] of kept) if (id !== SNAPSHOTS) state.set(id, node);
  },
  listSnapshots: (state) => Object.keys(state.get(SNAPSHOTS)).join(),
  diffSnapshot(state, { name }) {
    const kept = state.get(SNAPSHOTS)[name];
    refuseIf(!kept, "ENOENT");
    return nodeOf(kept, ROOT) === nodeOf(state, ROOT) ? "same" : "different";
  },
  readSnapshot(state, { name }) {
    const kept = state.get(SNAPSHOTS)[name];
    refuseIf(!kept, "ENOENT");
    return treeOf(kept);
  },
};

/** The state after a call, and the call's result: "ok", what it read, or an errno. */
export function apply(state, call) {
  const next = new Map(state);
  try {
    // A file that a skipped call would have made cannot be used.
    for (const id of [call.file, call.directory, call.newDirectory]) {
      refuseIf(id !== undefined && !state.has(id), "no such file in the model");
    }
    return { result: RULES[call.kind](next, call) ?? "ok", state: next };
  } catch (error) {
    if (error instanceof Refusal) return { result: error.code, state };
    throw error;
  }
}

const texts = new WeakMap();

/** Equal for equal states. */
export function keyOf(state) {
  let key = "";
  for (const id of [...state.keys()].sort()) {
    const node = state.get(id);
    if (id === SNAPSHOTS && !texts.has(node)) {
      const kept = Object.entries(node).map(([name, then]) => `${name}<${keyOf(then)}>`);
      texts.set(node, kept.join());
    } else if (!texts.has(node)) {
      const entries = Object.entries(node.entries ?? {}).map(([name, to]) => name[0] + to);
      texts.set(node, JSON.stringify({ ...node, entries: entries.sort() }));
    }
    key += id + texts.get(node);
  }
  return key;
}

/** All that has a name, and then each snapshot, as one line. */
export function treeOf(state) {
  const kept = Object.entries(state.get(SNAPSHOTS));
  return [nodeOf(state, ROOT), ...kept.map(([name, then]) => `${name}:${treeOf(then)}`)].join(" @");
}

function nodeOf(state, id) {
  const { entries, size, cells } = state.get(id);
  if (!entries) return `${id}:${size}${JSON.stringify(cells)}`;
  const names = Object.keys(entries).sort();
  return `${id}(${names.map((name) => `${name[0]}=${nodeOf(state, entries[name])}`).join(" ")})`;
}
