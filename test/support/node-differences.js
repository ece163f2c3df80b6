/**
 * Where a volume may differ from `node:fs`. docs/library.md lists each of these for users, but for
 * those where Node's own forms or versions disagree and a volume sides with one of them.
 */
const MAJOR = Number.parseInt(process.versions.node, 10);
const ALL = undefined;
const ORDER = ["isThrown", "isEarly", "more"];

const isRefused = ({ error }) => /^ERR_(INVALID_ARG|OUT_OF|UNKNOWN_ENC)/.test(error);
const names = (args, pattern) => args.some((value) => pattern.test(value?.name ?? ""));
const isDescriptor = (value) => value?.index !== undefined;
const bothFail = ({ theirs, ours }) => theirs.error && ours.error && theirs.error !== ours.error;

/** Each is a reason, the fields of the outcomes that it frees, and a test of the call. */
const ALLOWED = [
  [
    "Node's cp is called in its callback form",
    ORDER,
    (c) => c.name === "cp" && c.form !== "callback",
  ],
  [
    "Node calls back at once where it has nothing to do",
    ["isEarly"],
    (c) => c.theirs.isEarly && !c.ours.isEarly,
  ],
  [
    "of two things that are wrong, either may be named",
    ALL,
    (c) =>
      bothFail(c) &&
      ((isRefused(c.ours) && (c.name === "truncate" || c.theirs.error === "ABORT_ERR")) ||
        (/^(rename|cp)$/.test(c.name) &&
          c.args.filter((value) => value?.name).length === 2 &&
          names(c.args, /n{256}/))),
  ],
  [
    "Node's cp examines both paths at once, and reports whichever fails first",
    ALL,
    (c) => c.name === "cp" && [c.theirs, c.ours].every(({ syscall }) => /stat$/.test(syscall)),
  ],
  [
    "cp takes a Buffer",
    ALL,
    (c) =>
      c.name === "cp" && isRefused(c.theirs) && c.args.some((value) => value?.as === Buffer.from),
  ],
  [
    "readFile takes the encoding buffer",
    ALL,
    (c) => c.name === "readFile" && c.args[1] === "buffer",
  ],
  [
    "read takes an offset alone",
    ALL,
    (c) => c.name === "read" && c.args.length === 3 && typeof c.args[2] !== "object",
  ],
  ["readv takes no buffers", ALL, (c) => c.name === "readv" && c.args[1]?.length === 0],
  [
    "realpath is realpath.native",
    ["syscall", "path"],
    (c) => c.name === "realpath" && c.form !== "promise",
  ],
  [
    "realpath is realpath.native",
    ALL,
    (c) => c.name === "realpath" && c.form !== "promise" && names(c.args, /\/$|\.\./),
  ],
  [
    "a failed mkdtemp names its template",
    ["path"],
    (c) => c.name === "mkdtemp" && c.form !== "synchronous",
  ],
  ["opendirSync names no path", ["path"], (c) => c.name === "opendir" && !c.theirs.path],
  [
    "Node's forms disagree on removing a link with a slash",
    ALL,
    (c) => c.name === "rm" && c.args[1]?.recursive === true && names(c.args, /to-dir\//),
  ],
  [
    "Node's forms disagree on a dangling link in the way of a recursive mkdir",
    ["error", "errno", "path"],
    (c) =>
      c.name === "mkdir" &&
      c.args[1]?.recursive &&
      c.theirs.error === "ENOTDIR" &&
      c.ours.error === "ENOENT",
  ],
  [
    "Node's callback readFile drops what goes wrong with a descriptor",
    ALL,
    (c) =>
      c.name === "readFile" &&
      c.form === "callback" &&
      isDescriptor(c.args[0]) &&
      !c.theirs.error &&
      /EBADF|ABORT/.test(c.ours.error),
  ],
  [
    "Node's forms disagree on writing nothing to what is not open for it",
    ALL,
    (c) => /File$/.test(c.name) && c.args[1] === "" && c.theirs.error === "EBADF",
  ],
  [
    "throwIfNoEntry covers ENOTDIR, as in later versions",
    ALL,
    (c) => c.args[1]?.throwIfNoEntry === false && c.theirs.error === "ENOTDIR" && !c.ours.error,
  ],
  [
    "a FileHandle takes a bigint as a position, as in later versions",
    ALL,
    (c) => MAJOR === 20 && c.form === "promise" && typeof c.args[4] === "bigint",
  ],
  [
    "later versions check arguments in another order, and the type of a link more strictly",
    ALL,
    (c) =>
      MAJOR > 20 &&
      ((bothFail(c) && /^ERR_/.test(c.ours.error) && isRefused(c.theirs)) ||
        (c.name === "symlink" && isRefused(c.theirs)) ||
        (isRefused(c.ours) && c.theirs.error === "ERR_INVALID_URL_SCHEME")),
  ],
  [
    "later versions look at no descriptor where there is nothing to read or write",
    ALL,
    (c) => MAJOR > 20 && c.theirs.result === 0 && !isDescriptor(c.args[0]) && isRefused(c.ours),
  ],
  [
    "later versions know throwIfNoEntry in each form of stat",
    ALL,
    (c) =>
      MAJOR > 20 &&
      c.form !== "synchronous" &&
      c.args[1]?.throwIfNoEntry === false &&
      !c.theirs.error,
  ],
  [
    "later versions name a URL as it was given",
    ["path"],
    (c) => MAJOR > 20 && /^file:/.test(c.theirs.path),
  ],
];

/** Both outcomes of a call, less what may differ. `isInStep` says that the two trees are alike. */
export function settled({ isInStep, ...call }, theirs, ours) {
  const outcomes = [
    { ...theirs, isInStep: true },
    { ...ours, isInStep },
  ];
  for (const [, fields, applies] of ALLOWED) {
    if (!applies({ ...call, theirs, ours })) continue;
    if (fields === ALL) return [{}, {}];
    for (const outcome of outcomes) for (const field of fields) delete outcome[field];
  }
  return outcomes;
}
