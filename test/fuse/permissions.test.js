/** The list in docs/permissions.md, tried by an ordinary user on a mount and on ext4. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { CAPABILITY, Caller } from "../../dist/fuse/caller.js";
import { attempt, mounted, mountTest, pintosfs, run, start, until } from "../support/mounts.js";
import { scratch } from "../support/test.js";
import { ext4 } from "./ext4.js";

const USER = "setpriv --reuid 1001 --regid 1001 --groups 1002";
/** Where only the mounting user gets in, that user without capabilities is an ordinary one. */
const PLAIN_ROOT = "setpriv --bounding-set -all --inh-caps -all --groups 1002";

const perl = (code) => `perl -MFcntl -e '(${code}) or die "$!\\n"'`;
const ioctl = (command, word) =>
  perl(`open(F, "f") and ioctl(F, ${command}, $x = pack("Lx24", ${word}))`);
const create = (mode) => perl(`sysopen(F, "n", O_CREAT, ${mode})`);
const append = "sh -c 'echo more >> f'";

/** Each is what root does to the file `f` of user 7, and then what the user tries. */
const OF_MODES = [
  ...[append, "truncate -s 0 f", "chmod 666 f", "chown $ME f", "touch -d @5 f", "touch f"],
  ...["rm -f f", "mv f n", "ln -s f n", "mkdir n", "mkfifo n", "setfattr -n user.x f"],
  ...["setfattr -n trusted.x f", "setfattr -n security.x f", "mknod n c 1 3"],
].map((action) => ["true", action]);
const OF_PRIVILEGES = [
  ...["6777", "2767"].flatMap((mode) =>
    ["7", "1002"].flatMap((group) =>
      [append, "truncate -s 1 f"].map((action) => [`chgrp ${group} f; chmod ${mode} f`, action]),
    ),
  ),
  ["chown $ME f; chmod 6755 f", perl('chown(-1, -1, "f")')],
  ["chown $ME f; chmod 6755 f", "chgrp 1002 f"],
  ["chown $ME f", "chmod 2755 f"],
  ["chmod 1777 .", "rm -f f"],
  ["chmod 777 .", create("06777")],
  ["chmod 2777 .", create("02777")],
  ["chmod 2777 .", "mkdir n"],
  ["chgrp 1002 .; chmod 2777 .", create("02777")],
];
const OF_DIRECT_DRIVER = [
  ["chmod 6777 f", "fallocate -l 9000 f"],
  ["chmod 4755 f", `${perl('chown(-1, -1, "f")')} 2>/dev/null; true`],
  ["setfattr -n trusted.x f", "getfattr -m - f"],
  ["chown $ME f; chattr +a f", "touch -m -d @5 f"],
  ["chown $ME f; chattr +a f", append],
  ["chown $ME f; chattr +a f", "truncate -s 0 f"],
  ["chown $ME f; chattr +i f", "chattr +d f"],
  ["chown $ME f; chattr +i f", "chattr -i f"],
  ["chown $ME f", "chattr +a f"],
  ["chown $ME f", "chattr +d f"],
  ["true", "chattr +d f"],
  ["true", "fstrim ."],
  ...["0x40046602", "0x80086602", "0x40016602", "0x401c5820", "0x40045820"].map((command) => [
    "true",
    ioctl(command, 8),
  ]),
];
const OF_LISTS = [
  ["true", "setfacl -m u:$ME:rw f"],
  ["setfacl -m u:$ME:rw f", append],
  ["chown $ME f; chmod 2755 f", "setfacl -m u:9:r f"],
  ["chmod 777 .; setfacl -d -m o::rw,u:9:rwx .", create("0777")],
];

/** What each try says, and what it leaves. */
function outcomes(cwd, rows, { as = USER, me = 1001, enter = [] } = {}) {
  const homes = rows.map((_, index) => index).join(" ");
  const input = [
    `exec 2>&1; umask 022; ME=${me}; mkdir ${homes}`,
    `for home in ${homes}; do echo text > $home/f; done; chown -R 7:7 ${homes}`,
    ...rows.map(([setUp, action], at) => `cd ${at}; ${setUp}; ${as} ${action}; echo "=$?"; cd ..`),
    "stat -c '%n %a %u:%g %s' */f; stat -c '%n %a %u:%g' */n",
  ].join("\n");
  // Until a volume has had a chattr flag, it is a write that fails, and not the open before it.
  const output = run("env", [...enter, "sh"], { cwd, input }).replace(/^\w+: .*: /gm, "");
  const said = output.split(/(?<==\d+\n)/);
  const left = (at) => said.at(-1).match(new RegExp(`(?<=^${at}/).*`, "gm"));
  return rows.map((row, at) => `${row.join(" => ")}\n${said[at]}${left(at)}`);
}

const ALL_BUT_LISTS = [...OF_MODES, ...OF_PRIVILEGES, ...OF_DIRECT_DRIVER];
const ALL = [...ALL_BUT_LISTS, ...OF_LISTS];
// fuse-native leaves setgid to the kernel, which keeps it on a file that its group cannot run.
const NATIVE = [...OF_MODES, ...OF_PRIVILEGES.filter(([setUp]) => !setUp.includes("2767"))];
const AS_MOUNTER = { as: PLAIN_ROOT, me: 0 };
const onExt4 = new Map();

for (const [options, rows, how] of [
  ["allow_other", ALL],
  ["allow_other,writeback_cache", ALL],
  ["allow_other,direct_io,noacl", ALL_BUT_LISTS],
  ["allow_root", ALL, AS_MOUNTER],
  ["driver=fuse-native", NATIVE, AS_MOUNTER],
]) {
  mountTest(`under ${options} an ordinary user can do what ext4 allows, and no more`, (t) => {
    const volume = mounted(t, { flags: ["-o", `${options},suid`] });
    if (!onExt4.has(how)) onExt4.set(how, outcomes(ext4(t), ALL, how));
    const expected = rows.map((row) => onExt4.get(how)[ALL.indexOf(row)]);
    assert.ok(/=0/.test(expected) && /not permitted/.test(expected));
    assert.deepEqual(outcomes(volume.directory, rows, how), expected);
    volume.finish();
  });
}

const shell = (cwd, script) => run("sh", ["-ec", script], { cwd });
const works = (cwd, script) => attempt("sh", ["-c", script], { cwd }).status === 0;

mountTest("rights follow the owner and the mode that uid=, gid= and umask= show", (t) => {
  const volume = mounted(t);
  const { directory, image } = volume;
  shell(directory, "echo text | tee f g h; chmod 6755 g h; setfacl -m u:1001:rw,o::rw f");
  volume.unmount();
  volume.mount("-o", "allow_other,uid=7,gid=7,umask=022");
  const tries = [...OF_MODES.map(([, action]) => action), "chattr +d f"];
  assert.deepEqual(
    tries.filter((action) => works(directory, `ME=1001; ${USER} ${action}`)),
    [],
  );
  volume.unmount();
  volume.mount("-o", "allow_other,uid=1001,umask=022,writeback_cache");
  shell(directory, `${USER} sh -ec 'chattr +d f; echo more >> g; truncate -s 1 h'`);
  volume.finish();
  assert.equal(pintosfs("stat", "-c", "%a", `${image}:/g`, `${image}:/h`), "755\n755\n");
});

mountTest("under noacl a default list gives a new file nothing", (t) => {
  const volume = mounted(t);
  shell(volume.directory, "setfacl -d -m u:9:rwx,o::- .");
  volume.unmount();
  volume.mount("-o", "noacl");
  shell(volume.directory, "umask 022; touch f");
  volume.remount();
  assert.equal(shell(volume.directory, "getfacl -c f"), "user::rw-\ngroup::r--\nother::r--\n\n");
  volume.finish();
});

mountTest("others may ask a mount for its status alone, and under allow_root for nothing", (t) => {
  const volume = mounted(t, { flags: ["-o", "allow_other"] });
  const verbs = ["status", "reset", "trim", "snapshot", "trace.1", "resize.1.1", "remount.{}"];
  verbs.push("drain", "name.0.61", "create.1", "delete.1");
  const answered = (as) =>
    verbs.filter((verb) => works(volume.directory, `${as} getfattr -n system.pintosfs.${verb} .`));
  assert.deepEqual(answered(USER), ["status"]);
  assert.deepEqual(answered(`${USER} unshare -Ur`), ["status"]);
  volume.unmount();
  pintosfs("mount", volume.image, volume.directory, "-o", "allow_root");
  assert.deepEqual(answered(USER), []);
});

mountTest("capabilities in a namespace of one's own count only over one's own files", async (t) => {
  const [command, ...args] = `${USER} unshare -Ur sleep 60`.split(" ");
  const { pid } = start(t, command, args);
  await until(() => fs.readFileSync(`/proc/${pid}/comm`, "utf8") === "sleep\n");
  const caller = new Caller({ uid: 1001, gid: 1001, pid });
  assert.deepEqual(
    [undefined, { uid: 0 }, { uid: 1001 }].map((over) => caller.has(CAPABILITY.fowner, over)),
    [false, false, true],
  );
});

mountTest("under writeback_cache an append-only file takes appends, and nothing else", (t) => {
  const volume = mounted(t, { flags: ["-o", "allow_other,writeback_cache"] });
  shell(volume.directory, "echo first > f; chown 1001 f; chattr +a f");
  const open = 'sysopen(F, "f", O_WRONLY | O_APPEND) and syswrite(F, "a" x 20000)';
  const forge = 'fcntl(F, F_SETFL, 0) and sysseek(F, 0, 0) and syswrite(F, "FORGED")';
  assert.ok(works(volume.directory, `${USER} ${perl(`${open} and close(F)`)}`));
  assert.ok(!works(volume.directory, `${USER} ${perl(`${open} and ${forge} and close(F)`)}`));
  volume.unmount();
  assert.equal(pintosfs("cat", `${volume.image}:/f`), `first\n${"a".repeat(40000)}`);
});

/** A view of a directory in which its user 0 is 100000. */
function mappedView(t, directory, pid) {
  const view = scratch(t);
  const attach = `open(N, "/proc/${pid}/ns/user") and ($from, $to, $empty) = (@ARGV, "")
    and ($tree = syscall(428, -100, $from, 1)) >= 0
    and syscall(442, $tree, $empty, 0x1000, $how = pack("Q4", 0x100000, 0, 0, fileno(N)), 32) == 0
    and syscall(429, $tree, $empty, -100, $to, 4) == 0`;
  shell("/", `${perl(attach)} '${directory}' '${view}'`);
  return view;
}

mountTest("an id-mapped view makes, gives away and strips files as one of ext4 does", async (t) => {
  if (!works("/", "(echo 6.12; uname -r) | sort -CV")) return t.skip("NOT RUN: needs Linux 6.12");
  const volume = mounted(t, { flags: ["-o", "allow_other,suid"] });
  const { pid } = start(t, "unshare", ["-U", "sleep", "60"]);
  await until(() => fs.readFileSync(`/proc/${pid}/comm`, "utf8") === "sleep\n");
  for (const kind of ["uid", "gid"]) fs.writeFileSync(`/proc/${pid}/${kind}_map`, "0 100000 65536");
  const whiteout = perl('($f, $n) = ("f", "n") and syscall(316, -100, $f, -100, $n, 4) == 0');
  const rows = [
    ...OF_PRIVILEGES.filter(([, action]) => !action.includes("chown(-1")),
    ["chown $ME f; chmod 6755 f", "fallocate -l 9000 f"],
    ["chmod 777 .", "ln -s f n"],
    ["true", "chown $ME f"],
    ["chown $ME f", "chattr +d f"],
    ["true", "chattr +d f"],
    ...(process.arch === "x64" ? ["777", "2777"] : []).map((mode) => [`chmod ${mode} .`, whiteout]),
  ];
  const [ours, theirs] = [volume.directory, ext4(t)].map((directory) => {
    const view = mappedView(t, directory, pid);
    try {
      return outcomes(view, rows, { enter: ["nsenter", "-U", "-t", `${pid}`] });
    } finally {
      run("umount", [view]);
    }
  });
  assert.ok(/n 2755 1001:1002/.test(theirs));
  assert.deepEqual(ours, theirs);
  volume.finish();
});
