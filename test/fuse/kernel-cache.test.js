/** What the kernel keeps for a mount and shares among programs: mapped pages, and listings. */
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { KEY } from "../../dist/format/directory-node.js";
import { Positions } from "../../dist/fuse/direct/positions.js";
import {
  mounted,
  mountTest,
  newImage,
  pintosfs,
  run,
  start,
  withOwnMounts,
} from "../support/mounts.js";
import { serve } from "../support/stores.js";
import { throughMapping } from "../support/syscalls.js";
import { MIB, noise, randomFor, scratch, test } from "../support/test.js";

mountTest("stores that a full volume cannot take are logged", (t) => {
  const volume = mounted(t, { size: "2M" });
  const fd = fs.openSync(volume.path("file"), "w+");
  fs.ftruncateSync(fd, 4 * MIB);
  throughMapping(fd, 0, noise(4 * MIB), "write", { sync: false });
  assert.throws(() => fs.closeSync(fd), { code: "ENOSPC" });
  volume.unmount();
  assert.match(volume.log(), /"level":50.*ENOSPC.*is lost/);
});

mountTest("a time that is set after a store stays, and a later store moves it", (t) => {
  const volume = mounted(t);
  for (const name of ["set", "moved"]) {
    const fd = fs.openSync(volume.path(name), "w+");
    fs.ftruncateSync(fd, 8192);
    const setTime = () => fs.futimesSync(fd, 1000, 1000);
    throughMapping(fd, 0, noise(8192), "write", { sync: false, whileMapped: setTime });
    if (name === "moved") throughMapping(fd, 0, noise(10), "write");
    fs.closeSync(fd);
  }
  volume.finish();
  const timeOf = (name) => Number(pintosfs("stat", "-c", "%Y", `${volume.image}:/${name}`));
  assert.equal(timeOf("set"), 1000);
  assert.ok(timeOf("moved") > 1000);
});

mountTest("a time that is set after a store stays, however the page came to be cached", (t) => {
  const volume = mounted(t);
  const writes = { read: [0, 100], whole: [0, 4096], second: [4000, 4192] };
  for (const [name, [position, length]] of Object.entries(writes)) {
    const fd = fs.openSync(volume.path(name), "w+");
    fs.writeSync(fd, noise(length), 0, length, position);
    const whileMapped = () => fs.futimesSync(fd, 1000, 1000);
    throughMapping(fd, position + length - 10, noise(10), "write", { sync: false, whileMapped });
    fs.closeSync(fd);
  }
  volume.finish();
  for (const name of Object.keys(writes))
    assert.equal(Number(pintosfs("stat", "-c", "%Y", `${volume.image}:/${name}`)), 1000, name);
});

mountTest("setting the times of new, short files needs no other thread", async (t) => {
  const { directory, server } = await serve(t, newImage(t).image);
  const writesIn = (path) => Number(/syscw: (\d+)/.exec(fs.readFileSync(`${path}/io`, "utf8"))[1]);
  const own = `/proc/${server.pid}`;
  const writesElsewhere = () => writesIn(own) - writesIn(`${own}/task/${server.pid}`);
  const before = writesElsewhere();
  for (let index = 0; index < 500; index++) {
    fs.writeFileSync(join(directory, `${index}`), noise(4095));
    fs.utimesSync(join(directory, `${index}`), 1000, 1000);
  }
  assert.ok(writesElsewhere() - before < 500);
});

mountTest("SIGTERM ends a mount that is fetching the pages of a mapping", async (t) => {
  const { image } = newImage(t);
  const { directory, server } = await serve(t, image);
  const script = `
    import fs from "node:fs";
    const { throughMapping } = await import(process.argv[1]);
    const fd = fs.openSync(process.argv[2], "w+");
    const whileMapped = () => fs.futimesSync(fd, 1, 1) ?? console.log();
    for (fs.ftruncateSync(fd, 2 ** 22); ; )
      throughMapping(fd, 0, Buffer.alloc(2 ** 22, 1), "write", { sync: false, whileMapped });`;
  const calls = `${new URL("../support/syscalls.js", import.meta.url)}`;
  for (const name of ["a", "b"]) {
    const args = ["--input-type=module", "-e", script, calls, join(directory, name)];
    await once(start(t, process.execPath, args, { stdio: "pipe" }).stdout, "data");
  }
  server.kill("SIGTERM");
  assert.deepEqual(await server.ended, [0, null]);
  assert.match(pintosfs("fsck", image), /: clean/);
});

mountTest("an overlay copies up trusted attributes, whoever makes it do so", (t) => {
  const lower = mounted(t, { flags: ["-o", "allow_other"] });
  const cwd = scratch(t);
  const script = `mkdir upper work merged; touch "$0/f"; chmod 666 "$0/f"
    setfattr -n trusted.x -v kept "$0/f"
    mount -t overlay overlay -o "lowerdir=$0,upperdir=upper,workdir=work" merged
    setpriv --reuid 65534 sh -c 'echo >> merged/f'; getfattr --only-values -n trusted.x upper/f`;
  assert.equal(
    run("unshare", withOwnMounts("sh", "-ec", script, lower.directory), { cwd }),
    "kept",
  );
});

mountTest("each position in a listing fits 31 bits, and outlives the entries before it", (t) => {
  const volume = mounted(t);
  for (let index = 0; index < 200; index++) fs.writeFileSync(volume.path(`${index}`), "");
  const script = `opendir(D, "."); while (defined($name = readdir(D))) {
    $at = telldir(D); print "$at\\n"; unlink($name); rewinddir(D); seekdir(D, $at) }`;
  const positions = run("perl", ["-e", script], { cwd: volume.directory }).trim().split("\n");
  assert.equal(positions.filter((position) => position < 2 ** 31).length, 202);
  assert.deepEqual(fs.readdirSync(volume.directory), []);
  volume.finish();
});

test("a position leads to the very next entry, however close the keys are", (t) => {
  const { below, pick } = randomFor(t);
  const crowd = (first) => Array.from({ length: 300 }, () => first + below(pick([9, 2 ** 22])));
  const crowds = [2 ** 16, 2 ** 40, KEY.end - 2 ** 22].flatMap(crowd);
  const keys = [...new Set([KEY.dot, KEY.dotDot, KEY.end - 1, ...crowds])].sort((a, b) => a - b);
  const positions = new Positions();
  const given = keys.map((key, index) => positions.between(key, keys[index + 1]));
  assert.equal(new Set(given).size, keys.length);
  for (const [index, position] of given.entries()) {
    const from = positions.keyAt(position);
    assert.ok(position < 2 ** 31 && from > keys[index] && !(from > keys[index + 1]), `${index}`);
  }
});

mountTest("a cold find reads no file's inode, and ls -lR gets them with its listings", (t) => {
  const tree = scratch(t);
  for (let index = 0; index < 1000; index++) {
    fs.mkdirSync(join(tree, `d${index % 20}`), { recursive: true });
    fs.writeFileSync(join(tree, `d${index % 20}/f${index}`), "x");
  }
  const costOf = (command, ...args) => {
    const volume = newImage(t, { flags: ["--log-level", "debug"] });
    pintosfs("mkfs", "--force", volume.image, "--from", tree);
    volume.mount();
    const listed = run(command, [...args, volume.directory]).match(/f\d+$/gm).length;
    const { reads } = JSON.parse(pintosfs("stats", "--json", volume.directory)).device;
    volume.unmount();
    return { listed, reads, lookups: volume.log().match(/"lookup"/g).length };
  };
  const [find, ls] = [costOf("find"), costOf("ls", "-lR")];
  assert.deepEqual([find.listed, ls.listed], [1000, 1000]);
  assert.ok(find.reads < 40, `find read ${find.reads} blocks`);
  assert.ok(ls.lookups < 100, `ls made ${ls.lookups} lookups`);
});
