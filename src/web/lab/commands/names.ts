/** The commands that make, list, move and remove names. */
import type { Stats } from "../../../api/fs/platform.js";
import { errnoOf, FsError } from "../../../device/errors.js";
import { isDirectory } from "../../../format/inode.js";
import { typeName } from "../../../tools/inspect/describe.js";
import { type Definition, explain, type Job, type Program } from "../job.js";
import { Mistake } from "../syntax.js";
import { descriptorOf } from "./contents.js";

const baseName = (path: string) => path.split("/").findLast(Boolean) ?? "";
const join = (directory: string, name: string) =>
  directory + (directory.endsWith("/") ? "" : "/") + name;

const statOrNothing = (job: Job, path: string, call: "stat" | "lstat" = "stat") =>
  job.call<Stats | undefined>(call, path, { throwIfNoEntry: false });

function* each(job: Job, verb: string, act: (path: string) => Program<unknown>): Program {
  for (const path of job.operands) yield* job.attempt(`${verb} '${path}'`, act(path));
}

function* wouldReplace(job: Job, from: string, to: string): Program<boolean> {
  yield* job.call("lstat", from);
  return !(yield* job.call<Stats>("lstat", to)).isDirectory();
}

/** Pairs each source with its target, which is inside the last operand if that is a directory. */
function* eachPair(
  job: Job,
  failure: (from: string, to: string) => string,
  act: (from: string, to: string) => Program,
): Program {
  const last = job.operands.pop()!;
  if (job.operands.length === 0)
    throw new Mistake(`missing destination file operand after '${last}'`);
  const isInto = (yield* statOrNothing(job, last))?.isDirectory();
  if (!isInto && job.operands.length > 1) return job.fail(`target '${last}': Not a directory`);
  const created = new Set<string>();
  for (const from of job.operands) {
    const to = isInto ? join(last, baseName(from)) : last;
    try {
      const { failures } = job;
      if (created.has(to) && job.name !== "ln" && (yield* wouldReplace(job, from, to)))
        job.fail(`will not overwrite just-created '${to}' with '${from}'`);
      else yield* act(from, to);
      if (job.failures === failures) created.add(to);
    } catch (error) {
      if (!errnoOf(error)) throw error;
      const mayLackSource = errnoOf(error) === "ENOENT" && !job.has("s");
      const lacksSource = mayLackSource && !(yield* statOrNothing(job, from, "lstat"));
      const verb = job.name === "ln" ? "failed to access" : "cannot stat";
      job.fail(`${lacksSource ? `${verb} '${from}'` : failure(from, to)}: ${explain(error)}`);
    }
  }
}

function modeText(stats: Stats): string {
  const rights = [..."rwxrwxrwx"].map((letter, at) => (stats.mode & (0o400 >> at) ? letter : "-"));
  return (stats.isDirectory() ? "d" : stats.isSymbolicLink() ? "l" : "-") + rights.join("");
}

function* list(job: Job, path: string): Program {
  const isListed = (yield* job.call<Stats>("stat", path)).isDirectory();
  const names = isListed ? yield* job.call<string[]>("readdir", path) : [path];
  const shown = !isListed
    ? names
    : job.has("a")
      ? [".", "..", ...names]
      : names.filter((name) => name[0] !== ".");
  if (isListed && job.operands.length > 1) job.print(`${path}:`);
  for (const name of shown) {
    const full = isListed ? join(path, name) : name;
    const stats = job.has("li") ? yield* job.call<Stats>("lstat", full) : undefined;
    const columns = stats && job.has("i") ? [`${stats.ino}`.padStart(5)] : [];
    if (stats && job.has("l"))
      columns.push(modeText(stats), `${stats.nlink}`, `${stats.size}`.padStart(8));
    const isLink = job.has("l") && stats?.isSymbolicLink();
    const target = isLink ? ["->", yield* job.call<string>("readlink", full)] : [];
    job.print([...columns, name, ...target].join(" "));
  }
}

function* leadsTo(job: Job, link: string, file: string): Program<boolean> {
  try {
    const end = yield* job.call<string>("realpath", link);
    return end === (yield* job.call<string>("realpath", file));
  } catch (error) {
    if (!errnoOf(error)) throw error;
    return false;
  }
}

function* move(job: Job, from: string, to: string): Program {
  const source = yield* job.call<Stats>("lstat", from);
  const target = yield* statOrNothing(job, to, "lstat");
  const isLinkOntoFile = source.isSymbolicLink() && target && !target.isSymbolicLink();
  if (source.ino === target?.ino || (isLinkOntoFile && (yield* leadsTo(job, from, to))))
    return job.fail(`'${from}' and '${to}' are the same file`);
  yield* job.call("rename", from, to);
}

/** `top` has the command's own operands, and the directories that it has copied into. */
function* copy(job: Job, from: string, to: string, top = { from, to, made: new Set() }): Program {
  const source = yield* job.call<Stats>(job.has("rR") ? "lstat" : "stat", from);
  const target = yield* statOrNothing(job, to);
  if (source.ino === target?.ino) return job.fail(`'${from}' and '${to}' are the same file`);
  if (source.isSymbolicLink())
    return yield* job.call("symlink", yield* job.call<string>("readlink", from), to);
  if (!target && !source.isDirectory() && (yield* statOrNothing(job, to, "lstat")))
    return job.fail(`not writing through dangling symlink '${to}'`);
  job.host.spend(source.blocks * 512);
  if (!source.isDirectory()) return yield* job.call("copyFile", from, to);
  if (!job.has("rR")) return job.fail(`-r not specified; omitting directory '${from}'`);
  if (top.made.has(source.ino))
    return job.fail(`cannot copy a directory, '${top.from}', into itself, '${top.to}'`);
  if (!target?.isDirectory()) yield* job.call("mkdir", to);
  top.made.add((yield* job.call<Stats>("stat", to)).ino);
  const names = yield* job.call<string[]>("readdir", from);
  for (const name of names) yield* copy(job, join(from, name), join(to, name), top);
}

function* remove(job: Job, path: string): Program {
  if (job.has("rR") && /^\.{0,2}$/.test(baseName(path)) && path)
    return job.fail(`refusing to remove '/', '.' or '..': skipping '${path}'`);
  try {
    yield* job.has("rR") ? job.call("rm", path, { recursive: true }) : job.call("unlink", path);
  } catch (error) {
    if (!job.has("f") || errnoOf(error) !== "ENOENT") throw error;
  }
}

function* stat(job: Job, path: string): Program {
  const fd = descriptorOf(job, path);
  const stats = yield* job.call<Stats>(fd === undefined ? "lstat" : "fstat", fd ?? path);
  job.print(`  File: ${path}`);
  job.print(`  Size: ${stats.size}  Blocks: ${stats.blocks}  ${typeName(stats)}`);
  job.print(` Inode: ${stats.ino}  Links: ${stats.nlink}  Access: ${modeText(stats)}`);
}

export function* changeDirectory({ machine }: Job, path: string): Program {
  const mount = machine.mounted;
  yield {
    name: "chdir",
    *run(walk) {
      const inode = yield* walk.resolve(Buffer.from(path), { follow: true });
      if (!isDirectory(inode)) throw new FsError("ENOTDIR");
      mount.anchors.remove(mount.workingDirectory);
      mount.workingDirectory = mount.anchors.add(inode.number);
    },
  };
}

export const NAMES: Record<string, Definition> = {
  ls: {
    usage: "[-ail] [PATH...]",
    about: "list directories; -i shows inode numbers, and -l sizes",
    options: "ail1",
    operands: [0],
    *run(job) {
      for (const path of job.operands.length > 0 ? job.operands : ["."])
        yield* job.attempt(`cannot access '${path}'`, list(job, path), 2);
    },
  },
  cd: {
    usage: "[DIRECTORY]",
    about: "change the working directory",
    operands: [0, 1],
    runsAlone: true,
    run: (job) => job.attempt(job.operands[0] ?? "/", changeDirectory(job, job.operands[0] ?? "/")),
  },
  pwd: {
    usage: "",
    about: "print the working directory",
    operands: [0],
    run: (job) => job.print(job.machine.directory),
  },
  mkdir: {
    usage: "[-p] DIRECTORY...",
    about: "make directories",
    options: "p",
    operands: [1],
    run: (job) =>
      each(job, "cannot create directory", (path) =>
        job.call("mkdir", path, { recursive: job.has("p") }),
      ),
  },
  rmdir: {
    usage: "DIRECTORY...",
    about: "remove empty directories",
    options: "",
    operands: [1],
    run: (job) => each(job, "failed to remove", (path) => job.call("rmdir", path)),
  },
  rm: {
    usage: "[-rf] PATH...",
    about: "remove files, or with -r whole trees",
    options: "rRf",
    operands: [1],
    run: (job) => each(job, "cannot remove", (path) => remove(job, path)),
  },
  cp: {
    usage: "[-r] FROM... TO",
    about: "copy files, or with -r whole trees",
    options: "rR",
    operands: [1],
    run: (job) =>
      eachPair(
        job,
        (from, to) => `cannot copy '${from}' to '${to}'`,
        (from, to) => copy(job, from, to),
      ),
  },
  mv: {
    usage: "FROM... TO",
    about: "move or rename",
    options: "f",
    operands: [1],
    run: (job) =>
      eachPair(
        job,
        (from, to) => `cannot move '${from}' to '${to}'`,
        (from, to) => move(job, from, to),
      ),
  },
  ln: {
    usage: "[-s] TARGET NAME",
    about: "give a file another name, or with -s make a symbolic link",
    options: "s",
    operands: [1],
    run: (job) =>
      eachPair(
        job,
        (_, to) => `failed to create ${job.has("s") ? "symbolic" : "hard"} link '${to}'`,
        (from, to) => job.call(job.has("s") ? "symlink" : "link", from, to),
      ),
  },
  stat: {
    usage: "PATH...",
    about: "show an inode's number, size, blocks and links",
    options: "",
    operands: [1],
    run: (job) => each(job, "cannot stat", (path) => stat(job, path)),
  },
};
