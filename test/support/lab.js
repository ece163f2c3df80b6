/** Seeded lines for the lab's prompt, and the calls of the library that each should amount to. */
import { constants } from "node:fs";

const CHUNK_BYTES = 64 * 1024;
const DIRECTORIES = ["", "/d/", "d/e/", "d/./e/../"];
const SIZES = [1, 100, 512, 3000, 44_032, 70_000, 150_000];

/**
 * Some of the lines fail. No directory outgrows its inode, since the layout of a larger one
 * follows a key that the library draws at random.
 */
export function seededCommands({ pick, below }, count) {
  const file = () => pick(DIRECTORIES) + pick(["a", "b", "c"]);
  const kinds = [
    () => `write ${file()} ${pick(SIZES)} at ${pick([0, ...SIZES])} by ${pick([200, 512, 65_536])}`,
    () => `read ${file()} ${pick(SIZES)} at ${pick([0, 0, 700])} by ${pick([300, 512, 4096])}`,
    () => `echo line${below(100)} ${pick([">", ">>"])} ${file()}`,
    () => `truncate -s ${pick(SIZES)} ${file()}`,
    () => `${pick(["cp", "mv", "ln"])} ${file()} ${file()}`,
    () => `${pick(["rm", "stat"])} ${file()}`,
    () => pick(["sync", "cold", "df", "ls d", "ls /", "cat note"]),
  ];
  const lines = Array.from({ length: count - 2 }, () => pick(kinds)());
  return ["mkdir -p d/e", "echo hello > note", ...lines];
}

function withFile(fs, path, flags, use) {
  const fd = fs.openSync(path, flags);
  try {
    use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

function readSpan(fs, path, length, at, by) {
  withFile(fs, path, "r", (fd) => {
    for (let done = 0; done < length; done += by) {
      const wanted = Math.min(by, length - done);
      if (fs.readSync(fd, Buffer.alloc(wanted), 0, wanted, at + done) < wanted) break;
    }
  });
}

const CREATE = constants.O_WRONLY | constants.O_CREAT;
const probe = (fs, path, call = "statSync") => fs[call](path, { throwIfNoEntry: false });

/** The shell asks whether the target is a directory, and after ENOENT which name is missing. */
const onPair = (act) => (fs, from, to) => {
  probe(fs, to);
  try {
    act(fs, from, to);
  } catch (error) {
    if (error.code === "ENOENT") fs.lstatSync(from);
    throw error;
  }
};

const TWINS = {
  mkdir: (fs, _, path) => fs.mkdirSync(path, { recursive: true }),
  echo: (fs, text, arrow, path) =>
    withFile(fs, path, arrow === ">" ? "w" : "a", (fd) => fs.writeSync(fd, `${text}\n`)),
  write: (fs, path, length, _at, at, _by, by) =>
    withFile(fs, path, CREATE, (fd) => {
      for (let done = 0; done < length; done += by) {
        const bytes = Buffer.alloc(Math.min(by, length - done), "x");
        fs.writeSync(fd, bytes, 0, bytes.length, at + done);
      }
    }),
  read: (fs, path, length, _at, at, _by, by) => readSpan(fs, path, length, at, by),
  cat: (fs, path) => readSpan(fs, path, Number.POSITIVE_INFINITY, 0, CHUNK_BYTES),
  truncate: (fs, _, size, path) => withFile(fs, path, CREATE, (fd) => fs.ftruncateSync(fd, size)),
  cp: onPair((fs, from, to) => {
    const [source, target] = [fs.statSync(from), probe(fs, to)];
    if (source.ino === target?.ino) throw new Error("they are the same file");
    if (!target) probe(fs, to, "lstatSync");
    fs.copyFileSync(from, to);
  }),
  mv: onPair((fs, from, to) => {
    if (fs.lstatSync(from).ino === probe(fs, to, "lstatSync")?.ino)
      throw new Error("they are the same file");
    fs.renameSync(from, to);
  }),
  ln: onPair((fs, from, to) => fs.linkSync(from, to)),
  rm: (fs, path) => fs.unlinkSync(path),
  stat: (fs, path) => fs.lstatSync(path),
  ls: (fs, path) => fs.statSync(path) && fs.readdirSync(path),
  df: (fs) => fs.statfsSync("/"),
  sync: (fs) => fs.sync(),
  cold: (fs) => fs.resetStatistics(),
};

/**
 * Runs a line of `seededCommands` on a volume of the library. It has no counts for `cold`, which
 * zeroes the library's own.
 */
export async function runOnLibrary(fs, line) {
  const [name, ...words] = line.split(" ").map((word) => (/^\d+$/.test(word) ? +word : word));
  const before = fs.statistics();
  let hasFailed = false;
  try {
    await TWINS[name](fs, ...words);
  } catch {
    hasFailed = true;
  }
  const { cache, device } = fs.statistics();
  const counts = {
    hits: cache.hits - before.cache.hits,
    misses: cache.misses - before.cache.misses,
    reads: device.reads - before.device.reads,
    writes: device.writes - before.device.writes,
  };
  return { hasFailed, counts: name === "cold" ? undefined : counts };
}
