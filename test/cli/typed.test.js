/** Commands as people type them, from what they know of coreutils, mount and e2fsprogs. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import {
  assertRefused,
  BIN,
  mountTest,
  newImage,
  npmDirectory,
  onTerminal,
  pintosfs,
  run,
  start,
  tryPintosfs,
  until,
} from "../support/mounts.js";
import { MIB, noise, scratch, test } from "../support/test.js";

/** A directory with d.img in it, which holds a.txt, two logs and docs/big. */
function workshop(t) {
  const cwd = scratch(t);
  const attempt = (line, options) => tryPintosfs(line.split(" "), { cwd, ...options });
  const type = (line, options) =>
    run(process.execPath, [BIN, ...line.split(" ")], { cwd, ...options });
  run("sh", ["-c", "mkdir -p tree/docs; cd tree; echo hello | tee a.txt 1.log 2.log"], { cwd });
  fs.writeFileSync(join(cwd, "tree/docs/big"), noise(1.5 * MIB));
  type("mkfs d.img 64M --from tree");
  return { cwd, attempt, type };
}

test("mkfs takes a size, and fsck -v, cp -p, cp -v and ls -i, -d and -lh work", (t) => {
  const { cwd, type } = workshop(t);
  assert.equal(fs.statSync(join(cwd, "d.img")).size, 64 * MIB);
  assert.match(type("fsck -v d.img"), /profile +standard.*: clean/s);
  run("touch", ["-d", "@1000000", "tree/a.txt"], { cwd });
  assert.equal(type("cp -pv tree/a.txt d.img:/b.txt"), "'tree/a.txt' -> 'd.img:/b.txt'\n");
  assert.equal(type("stat -c %Y d.img:/b.txt"), "1000000\n");
  assert.equal(
    type("ls -i d.img:/docs").trim(),
    `${type("stat -c %i d.img:/docs/big").trim()} big`,
  );
  assert.match(type("ls -d d.img:/docs"), /^\S*docs\n$/);
  assert.match(type("ls -lh d.img:/docs"), /^-rw-r--r-- .* 1\.5M .* big$/m);
});

test("a dash is standard input or output, and so are their names in /dev", (t) => {
  const { cwd, type } = workshop(t);
  const bytes = noise(3 * MIB);
  type("cp - d.img:/a.txt", { input: bytes });
  assert.ok(type("cp d.img:/a.txt -", { encoding: "buffer" }).equals(bytes));
  const script =
    'echo piped | "$0" "$1" cp /dev/stdin d.img:/a.txt; ' +
    '"$0" "$1" cp d.img:/a.txt /dev/stdout | cat';
  assert.equal(run("sh", ["-ec", script, process.execPath, BIN], { cwd }), "piped\n");
});

test("patterns match inside the image, and a path may be a word of its own", (t) => {
  const { type, attempt } = workshop(t);
  assert.equal(type("cat d.img:/?.log"), "hello\nhello\n");
  type("rm -f d.img:/*.log");
  assert.equal(type("ls d.img"), "a.txt\ndocs\n");
  assertRefused(attempt("rm d.img:/*.log"), /no such file/);
  assert.equal(type("cat d.img /a.txt"), "hello\n");
});

test("mv, stat, df and du do what their namesakes do", (t) => {
  const { cwd, type, attempt } = workshop(t);
  const number = type("stat -c %i d.img:/a.txt");
  type("mv d.img:/a.txt d.img:/docs");
  assert.equal(type("stat -c %i d.img:/docs/a.txt"), number);
  assertRefused(attempt("mv d.img:/docs d.img:/docs/inside"), /cannot move/);
  assert.match(type("stat d.img:/docs/big"), /Size: 1572864 .*regular file/);
  assert.match(type("df -h d.img"), /Size +Used +Avail +Use%.*\nd\.img +6\dM +1\.6M/);
  assert.match(type("du -sh d.img:/docs"), /^1\.6M\t/);
  type("mv d.img:/docs out");
  assert.ok(fs.readFileSync(join(cwd, "out/big")).equals(noise(1.5 * MIB)));
  type("mv out d.img:/back");
  assert.deepEqual(
    [type("ls d.img:/back"), fs.existsSync(join(cwd, "out"))],
    ["a.txt\nbig\n", false],
  );
  assert.match(type("fsck d.img"), /: clean/);
});

test("a file of another kind is named, and its destruction is never suggested", (t) => {
  const { cwd, attempt } = workshop(t);
  run(
    "sh",
    ["-c", "truncate -s 8M ext4 partition; mkfs.ext4 -q ext4; echo , | sfdisk -q partition"],
    { cwd },
  );
  fs.writeFileSync(
    join(cwd, "qcow2"),
    Buffer.concat([Buffer.from("QFI\xfb\0\0\0\x03", "latin1")], MIB),
  );
  fs.writeFileSync(join(cwd, "gzip"), gzipSync(noise(9000)));
  for (const kind of ["ext4", "partition", "qcow2", "gzip"]) {
    for (const line of [
      "ls @",
      "info @",
      "fsck --repair @",
      "resize @ 1G",
      "mkdir @:/a",
      "trim @",
    ]) {
      const { stderr } = attempt(line.replace("@", kind));
      assert.match(stderr.replace(`: ${kind} `, ""), new RegExp(kind), line);
      assert.doesNotMatch(stderr, /mkfs/);
    }
  }
  assertRefused(attempt("ls d.img --offset 32M"), /no volume starts at that offset; check it$/m);
});

for (const line of ["cp - d.img:/a.txt", "mkfs new.img 64M --from -", "mkfs d.img -F --from -"]) {
  test(`Ctrl-C in ${line} leaves nothing`, async (t) => {
    const { cwd, type } = workshop(t);
    const state = () => run("ls", ["-A"], { cwd }) + type("ls -AlR d.img");
    const before = state();
    const child = start(t, process.execPath, [BIN, ...line.split(" ")], { cwd, stdio: "pipe" });
    const archive = run("tar", ["-c", "tree"], { cwd, encoding: "buffer" });
    await new Promise((taken) => child.stdin.write(archive.subarray(0, 1.4 * MIB), taken));
    child.kill("SIGINT");
    assert.deepEqual(await child.ended, [null, "SIGINT"]);
    assert.equal(state(), before);
  });
}

test("long work shows its progress on a terminal, and only there", (t) => {
  const image = join(scratch(t), "disk.img");
  // The line appears after a while, so this clock runs fast.
  const hurried = [
    "env",
    "NODE_OPTIONS=--import=data:text/javascript,n=0;performance.now=()=>n+=20".replace(
      "n=0",
      "globalThis.n=0",
    ),
  ];
  assert.match(onTerminal(["mkfs", image, "--from", npmDirectory()], hurried), /\r.*\d+ files/);
  assert.match(onTerminal(["fsck", image], hurried), /\r.*checked \d+ of \d+ blocks/);
  assert.doesNotMatch(
    run(hurried[0], [hurried[1], process.execPath, BIN, "fsck", image]),
    /checked/,
  );
});

mountTest("mount -r, umount -l, and an image in place of its directory", async (t) => {
  const volume = newImage(t).mount("-r");
  assert.throws(() => fs.mkdirSync(volume.path("a")), { code: "EROFS" });
  assert.match(pintosfs("stats", volume.image), /slots used/);
  pintosfs("umount", volume.image);
  const fd = fs.openSync(volume.mount().path("open"), "w");
  pintosfs("umount", "-l", volume.directory);
  assert.equal(mountOn(volume.directory), undefined);
  fs.writeSync(fd, "late");
  fs.closeSync(fd);
  await until(() => tryPintosfs(["cat", `${volume.image}:/open`]).stdout === "late");
});

test("help shows the manual's part on a command", () => {
  assert.match(pintosfs("help", "mount"), /Examples:.*writeback_cache/s);
});
