/** Hosts that are not as we would like: odd names, old libraries, and programs that patch them. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { cFunction, lastErrno } from "../../dist/host/linux/libc.js";
import { bytesOf, textOf } from "../../dist/host/path-text.js";
import { mkfs, openImage } from "../../dist/index.js";
import { attempt, BIN, listing, mountTest, REPOSITORY, run } from "../support/mounts.js";
import { defer, randomFor, scratch, test } from "../support/test.js";

test("any bytes come back from their text, and UTF-8 is its usual text", (t) => {
  const random = randomFor(t);
  const pieces = [...["a", "é", "💾", "\ufffd", "𐂀"].map((one) => Buffer.from(one))];
  for (let round = 0; round < 2000; round++) {
    const piece = () => (random.below(2) ? random.pick(pieces) : random.bytes(1 + random.below(3)));
    const bytes = Buffer.concat(Array.from({ length: random.below(6) }, piece));
    assert.deepEqual(bytesOf(textOf(bytes)), bytes);
  }
  assert.equal(textOf(Buffer.concat(pieces)), "aé💾\ufffd𐂀");
});

mountTest("every path on the command line is bytes, and so is the working directory", (t) => {
  const cwd = scratch(t);
  const bash = (script) => [
    "bash",
    ["-ec", `n=$'caf\\351'; ${script}`, process.execPath, BIN],
    { cwd },
  ];
  defer(t, () => attempt(...bash('umount -l "$n/$n.mnt"')));
  const script = `node=$0 bin=$1; p() { "$node" "$bin" "$@"; }
    mkdir -p "$n/$n.mnt" "$n/$n.tree"; cd "$n"; echo one > "$n.tree/$n"; echo two > "$n.two"
    p mkfs -q "$n.img" 8M --from "$n.tree"
    p cp "$n.two" "$n.img:/$n.copy"
    p mount "$n.img" "$n.mnt" --log-file "$n.log"
    cat "$n.mnt/$n" "$n.mnt/$n.copy"; p cat "$n.img:/$n"
    p mkdir "$n.img:/x" 2>&1 | grep -o 'caf.xe9.img is in use'
    p umount "$n.img"
    p tar "$n.img" -f "$n.tar"; p mv "$n.img:/$n.c*" "$n.moved"; p inspect "$n.img" --html "$n.html"
    LC_ALL=C ls -b | sed 's/caf.351.//' | xargs`;
  assert.match(
    run(...bash(script)),
    /^one\ntwo\none\ncaf\\xe9.img is in use\n.*html img log mnt moved tar tree two\n$/s,
  );
});

test("the library takes a path as a Buffer or a URL", async (t) => {
  const home = scratch(t);
  for (const path of [Buffer.from(`${home}/\xe9`, "latin1"), pathToFileURL(`${home}/a b`)]) {
    await mkfs(path, { size: "1M" });
    await (await openImage(path)).close();
    assert.equal(fs.statSync(path).size, 2 ** 20);
  }
});

test("a function that the C library lacks fails as a missing system call does", () => {
  assert.deepEqual([cFunction("no_such_call", () => ["int"])()(), lastErrno()], [-1, "ENOSYS"]);
});

mountTest("without the newer system calls, a tree still goes in, is mounted and comes out", (t) => {
  const cwd = scratch(t);
  const calls = ["statx", "preadv2", "getrandom", "sync_file_range"];
  const stubs = calls.map((name) => `int ${name}() { errno = ENOSYS; return -1; }\n`);
  run("cc", ["-shared", "-fPIC", "-o", "old.so", "-xc", "-"], {
    cwd,
    input: `#include <errno.h>\n${stubs.join("")}`,
  });
  defer(t, () => attempt("umount", ["-l", join(cwd, "mnt")]));
  const script = `node=$0 bin=$1; p() { LD_PRELOAD=$PWD/old.so "$node" "$bin" "$@"; }
    mkdir tree mnt; head -c 300K /dev/urandom > tree/a; ln tree/a tree/b
    mknod tree/disk b 259 70000
    touch -d '1960-01-01 00:00:00.123456789' tree/old
    p mkfs -q disk.img 8M --from tree; p mount disk.img mnt; cmp mnt/a tree/a
    stat -c %t:%T mnt/disk; p umount mnt; p cp -r disk.img:/ out`;
  assert.equal(run("bash", ["-ec", script, process.execPath, BIN], { cwd }), "103:11170\n");
  const details = "%P %y %m %n %T@";
  assert.deepEqual(listing(join(cwd, "out"), details), listing(join(cwd, "tree"), details));
});

test("with node:fs, the timers and the clocks taken away, the library still works", (t) => {
  const cwd = scratch(t);
  const script = `
    import fs from "node:fs";
    import timers from "node:timers";
    import { syncBuiltinESMExports } from "node:module";
    const { mkfs, openImage } = await import(process.argv[1]);
    const { writeSync } = fs;
    fs.mkdirSync("tree");
    fs.writeFileSync("tree/given", "given");
    await mkfs("first.img", { size: "1M" });
    const refuse = () => { throw new Error("blocked"); };
    for (const owner of [fs, fs.promises, timers])
      for (const name of Object.keys(owner))
        if (/^[a-z]/.test(name) && typeof owner[name] === "function") owner[name] = refuse;
    syncBuiltinESMExports();
    for (const name of Object.keys(globalThis).filter((key) => /^(set|clear)[A-Z]/.test(key)))
      globalThis[name] = refuse;
    for (const name of ["performance", "crypto"])
      Object.defineProperty(globalThis, name, { get: refuse });
    Date.now = globalThis.queueMicrotask = process.nextTick = refuse;
    await mkfs("disk.img", { size: "4M", from: "tree" });
    let volume = await openImage("disk.img");
    await new Promise((done) => volume.fs.writeFile("/made", "made", done));
    await volume.close();
    volume = await openImage("disk.img");
    writeSync(1, volume.readFileSync("/given") + (await volume.readFile("/made")));
    await volume.close();`;
  const args = ["--input-type=module", "-e", script, join(REPOSITORY, "dist/index.js")];
  assert.equal(run(process.execPath, args, { cwd }), "givenmade");
});
