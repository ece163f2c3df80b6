/** `pintosfs snapshot` and `diff`, and snapshots in the operands of other commands. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import {
  assertRefused,
  BIN,
  listing,
  mounted,
  mountTest,
  newImage,
  pintosfs,
  run,
  start,
  tryPintosfs,
  until,
} from "../support/mounts.js";
import { KIB, noise, randomFor, test } from "../support/test.js";

const GIT = "git -c user.name=a -c user.email=a@example.com -c core.quotePath=false -c gc.auto=0";
const env = { ...process.env, BIN };
const shell = (cwd, script) =>
  run("bash", ["-ec", `pintosfs() { node "$BIN" "$@"; }\n${script}`], { cwd, env });
const lines = (text) => text.split("\n").filter(Boolean).sort();
const listed = (image) => JSON.parse(pintosfs("snapshot", "list", image, "--json"));

function differences(...args) {
  const { status, stdout, stderr } = tryPintosfs(["diff", ...args]);
  assert.deepEqual([status, stderr], [Number(stdout !== ""), ""]);
  return lines(stdout);
}

/** An image with a snapshot "a" of the files that `script` makes. */
function imageOf(t, script) {
  const volume = newImage(t, { size: "16M" });
  shell(
    volume.home,
    `mkdir tree; (cd tree; ${script}); pintosfs mkfs disk.img --force --from tree
    pintosfs snapshot create disk.img a`,
  );
  return volume;
}

mountTest("a snapshot taken under sqlite3 and git brings back a half-deleted tree", async (t) => {
  const volume = mounted(t);
  const { home, image, directory, path } = volume;
  const files = Array.from({ length: 100 }, (_, at) => `tree/${at % 5}/${at}`);
  for (const [at, file] of files.entries()) {
    fs.mkdirSync(path(file, ".."), { recursive: true });
    fs.writeFileSync(path(file), noise(at * 997, at + 1));
  }
  shell(
    directory,
    "cp -a tree ..; mkdir busy; cd busy; git init -q; sqlite3 db 'create table t(x)'",
  );
  const loops = {
    sqlite: "sqlite3 db 'insert into t select randomblob(3000) from generate_series(1, 20)'",
    git: `echo $RANDOM >> notes; git add notes; ${GIT} commit -qm more`,
  };
  const programs = Object.entries(loops).map(([name, step]) => {
    const script = `until [ -e "$0/stop" ]; do ${step}; echo >> "$0/${name}"; done`;
    return start(t, "bash", ["-ec", script, home], { cwd: path("busy") });
  });
  const rounds = (name) => fs.statSync(join(home, name), { throwIfNoEntry: false })?.size ?? 0;
  await until(() => rounds("sqlite") > 3 && rounds("git") > 3);
  const done = { sqlite: rounds("sqlite"), git: rounds("git") };
  pintosfs("snapshot", "create", image, "before");
  fs.writeFileSync(join(home, "stop"), "");
  for (const program of programs) assert.deepEqual(await program.ended, [0, null]);
  shell(home, "cp -a mnt/.snapshots/before/busy busy");

  const doomed = files.filter((_, at) => at % 2);
  for (const file of doomed) fs.unlinkSync(path(file));
  assert.deepEqual(
    differences(image, "before").filter((line) => !line.includes("\tbusy/")),
    doomed.map((file) => `D\t${file}`).sort(),
  );
  assertRefused(tryPintosfs(["snapshot", "restore", image, "before"]), /mounted.*pintosfs umount/);
  volume.unmount();
  pintosfs("snapshot", "restore", image, "before");
  assert.deepEqual(differences(image, "before"), []);
  volume.mount();
  for (const top of ["tree", "busy"]) run("diff", ["-r", join(home, top), path(top)]);
  assert.deepEqual(listing(path("tree")), listing(join(home, "tree")));
  assert.equal(shell(path("busy"), "sqlite3 db 'pragma integrity_check'"), "ok\n");
  assert.ok(shell(path("busy"), "sqlite3 db 'select count(*) from t'") >= 20 * done.sqlite);
  assert.ok(shell(path("busy"), "git fsck --full >&2; git rev-list --count HEAD") >= done.git);
  volume.finish();
});

mountTest("diff agrees with git about random changes", (t) => {
  const random = randomFor(t);
  const volume = mounted(t, { profile: "pintos", size: "32M" });
  const { home, directory, path } = volume;
  const names = ["a", "b c", 'q"', "t\tab", "new\nline", "é", "back\\", "\x1b[m", "-f", "z"];
  const anyPath = () => path(random.pick(["", "d", "d/e"]), random.pick(names));
  const isFile = (one) => fs.lstatSync(one, { throwIfNoEntry: false })?.isFile();
  const cleared = (one) => fs.rmSync(one, { force: true }) ?? one;
  const changes = [
    (one) => fs.writeFileSync(cleared(one), random.bytes(random.below(100 * KIB))),
    (one) => fs.writeFileSync(cleared(one), "short"),
    (one) => fs.symlinkSync(`nowhere${random.below(2)}`, cleared(one)),
    cleared,
    (one) => isFile(one) && fs.writeFileSync(one, random.bytes(9), { flag: "r+" }),
    (one) => isFile(one) && fs.writeFileSync(one, fs.readFileSync(one)),
    (one) => isFile(one) && fs.truncateSync(one, random.below(50 * KIB)),
    (one) => isFile(one) && fs.chmodSync(one, random.pick([0o644, 0o755])),
    (one) => isFile(one) && fs.utimesSync(one, 1, 1),
    (one) => isFile(one) && fs.renameSync(one, anyPath()),
  ];
  const git = (command) => shell(home, `${GIT} --git-dir git --work-tree mnt ${command}`);
  const withoutRenames = (found) => {
    const renames = found.filter((line) => line[0] === "R").map((line) => line.split("\t"));
    const others = found.filter((line) => !renames.some(([, , to]) => line.endsWith(`\t${to}`)));
    return [...others, ...renames.flatMap(([, from, to]) => [`D\t${from}`, `A\t${to}`])].sort();
  };
  fs.mkdirSync(path("d/e"), { recursive: true });
  git("init -q");
  const trees = [];
  for (let round = 0; round < 4; round++) {
    for (let count = 0; count < 50; count++) random.pick(changes)(anyPath());
    git("read-tree --empty");
    git("add -A");
    trees.push(git("write-tree").trim());
    if (round < 3) pintosfs("snapshot", "create", directory, `${round}`);
  }
  for (const pair of ["0", "2", "0 1", "2 0"].map((text) => text.split(" "))) {
    const expected = git(
      `diff --name-status --no-renames ${trees[pair[0]]} ${trees[pair[1] ?? 3]}`,
    );
    assert.deepEqual(withoutRenames(differences(directory, ...pair)), lines(expected));
  }
  volume.finish();
});

test("diff shows renames and directories, prints JSON, and exits with 2 for trouble", (t) => {
  const { home, image } = imageOf(t, "echo 1 > old; mkdir gone");
  shell(
    home,
    `pintosfs mv disk.img:/old disk.img:/$'n\\xff'; pintosfs rm -d disk.img:/gone
    pintosfs mkdir disk.img:/made`,
  );
  assert.deepEqual(differences(image, "a"), ["A\tmade/", "D\tgone/", 'R100\told\t"n\\377"']);
  assert.deepEqual(JSON.parse(tryPintosfs(["diff", image, "a", "--json"]).stdout), [
    { kind: "removed", path: "/gone", type: "directory" },
    { kind: "added", path: "/made", type: "directory" },
    { kind: "renamed", path: "/n\udcff", from: "/old", type: "file" },
  ]);
  assertRefused(tryPintosfs(["diff", image, "a", "b"]), /no snapshot "b"/, 2);
  assertRefused(tryPintosfs(["diff", image]), /missing required argument/, 2);
  assertRefused(tryPintosfs(["diff", `${image}2`, "a"]), /no image.*first, and then the/, 2);
});

mountTest("any file name names a snapshot on a mount, and nothing else does", (t) => {
  const volume = mounted(t);
  const { home, image } = volume;
  const odd = `$'-a.\\n\\xff'${"x".repeat(250)}`;
  shell(home, `pintosfs snapshot create disk.img -- ${odd}; test -d mnt/.snapshots/${odd}`);
  assert.deepEqual(
    listed(image).map(({ name }) => name),
    [`-a.\n\udcff${"x".repeat(250)}`],
  );
  assert.match(pintosfs("snapshot", "list", image), /^NAME.*\n-a\.\\n\\xffx+ {2}\d{4}-.* 0 \w+\n$/);
  for (const [name, pattern] of [
    ["", /cannot name/],
    ["a/b", /cannot name/],
    ["x".repeat(5000), /at most 255 bytes/],
  ])
    assertRefused(tryPintosfs(["snapshot", "create", image, name]), pattern);
  shell(home, `pintosfs diff mnt -- ${odd}; pintosfs snapshot delete mnt -- ${odd}`);
  assert.equal(pintosfs("snapshot", "list", image), "");
  volume.finish();
});

test("operands reach into a snapshot, and rm and mv take nothing from it", (t) => {
  const { home, image } = imageOf(t, "mkdir d; echo old > d/f; ln d/f d/g");
  const frozen = `${image}:/.snapshots/a`;
  pintosfs("rm", "-r", `${image}:/d`);
  for (const refused of [
    ["rm", "-rf", frozen],
    ["mv", `${frozen}/d`, `${image}:/d`],
    ["mv", `${frozen}/d`, join(home, "out")],
  ])
    assertRefused(tryPintosfs(refused), /read-only.*snapshots never change/);
  assert.equal(pintosfs("cat", `${image}:/.snapshots/*/d/f`), "old\n");
  pintosfs("cp", "-r", `${frozen}/d`, join(home, "out"));
  pintosfs("cp", "-r", `${frozen}/d`, `${image}:/d`);
  assert.equal(fs.statSync(join(home, "out/f")).nlink, 2);
  assert.equal(pintosfs("stat", "-c", "%h", `${image}:/d/f`), "2\n");
  assert.match(shell(home, "pintosfs tar disk.img:/.snapshots/a | tar tv"), /g link to \.\/d\/f/);
  assert.equal(pintosfs("ls", "-A", image), "d\n");
});

test("list, df and info show the space that a snapshot holds, and delete frees it", (t) => {
  const { image } = imageOf(t, "yes | head -c 4M > big");
  pintosfs("rm", `${image}:/big`);
  const [{ exclusiveBytes }] = listed(image);
  assert.ok(exclusiveBytes >= 4096 * KIB && exclusiveBytes < 4200 * KIB);
  const info = JSON.parse(pintosfs("info", image, "--json"));
  assert.ok(info.snapshots === 1 && info.snapshotBlocks * info.blockSize > exclusiveBytes);
  assert.match(pintosfs("df", image), new RegExp(`Held\n.* 1 +${4 * info.snapshotBlocks}\n`));
  pintosfs("snapshot", "delete", image, "a");
  const { freeBlocks } = JSON.parse(pintosfs("info", image, "--json"));
  assert.equal(freeBlocks, info.freeBlocks + info.snapshotBlocks);
});

test("create says where the snapshots are if /.snapshots is the user's own", (t) => {
  const { image } = imageOf(t, "echo mine > .snapshots");
  const { stdout, stderr } = tryPintosfs(["snapshot", "create", image, "b"]);
  assert.match(stdout, /:\/\.pintosfs-snapshots\/b\n/);
  assert.match(stderr, /is your own/);
  const both = ["/.snapshots", "/.pintosfs-snapshots/b/.snapshots"];
  assert.equal(pintosfs("cat", image, ...both), "mine\nmine\n");
});

test("undo refuses to go back past a snapshot, and mkfs --force leaves none", (t) => {
  const { home, image } = newImage(t, { size: "16M" });
  const undo = join(home, "undo");
  const { backupSuperblock, blockSize } = JSON.parse(pintosfs("info", image, "--json"));
  const fd = fs.openSync(image, "r+");
  fs.writeSync(fd, noise(blockSize), 0, blockSize, backupSuperblock * blockSize);
  fs.closeSync(fd);
  assert.equal(tryPintosfs(["fsck", image, "--repair", "--undo", undo]).status, 1);
  pintosfs("snapshot", "create", image, "a");
  assertRefused(tryPintosfs(["undo", undo, image]), /has been written to since/);
  pintosfs("mkfs", image, "--force");
  assert.deepEqual(listed(image), []);
});
