/** One volume on an NBD server, which several machines attach. Each nbdfuse is one machine. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { crc32, gunzipSync } from "node:zlib";
import { holderIn, withHolder } from "../../dist/format/lease-record.js";
import { mkfs, openImage } from "../../dist/index.js";
import { assertRefused, mountTest, REPOSITORY, run, until } from "../support/mounts.js";
import {
  exportOverNbd,
  hashOf,
  killAndTakeOver,
  loopDevice,
  pauseAndTakeOver,
  pintosfsLater,
  serve,
  succeeds,
} from "../support/stores.js";
import { noise, scratch, test } from "../support/test.js";

async function twoMachines(t, profile = "standard") {
  const file = join(scratch(t), "disk.img");
  await mkfs(file, { size: "128M", profile });
  const attach = await exportOverNbd(t, file);
  return { file, one: await attach(), other: await attach(), attach };
}

// They spend most of their time waiting for a lease to run out.
describe("machines that share a store", { concurrency: true }, () => {
  for (const profile of ["standard", "pintos"]) {
    mountTest(`another takes over from a writer killed under load (${profile})`, async (t) => {
      const { one, other } = await twoMachines(t, profile);
      await killAndTakeOver(t, one, other);
    });
  }

  mountTest("a writer that was paused through a takeover writes nothing more", async (t) => {
    const { one, other } = await twoMachines(t);
    await pauseAndTakeOver(t, one, other);
  });

  mountTest("a writer that was paused while nobody came goes on", async (t) => {
    const { one } = await twoMachines(t);
    const { server, directory } = await serve(t, one);
    server.kill("SIGSTOP");
    await sleep(6000);
    server.kill("SIGCONT");
    await fs.promises.writeFile(join(directory, "after"), "kept", { flush: true });
    await succeeds("umount", directory);
    assert.equal(await succeeds("cat", `${one}:/after`), "kept");
  });

  mountTest("a mount of the file on the server itself keeps the clients out", async (t) => {
    const { file, one } = await twoMachines(t);
    const { server, directory } = await serve(t, file);
    const refusal = await pintosfsLater("mkdir", `${one}:/intruder`);
    assertRefused(refusal, new RegExp(`in use by host .*process ${server.pid}`));
    await fs.promises.writeFile(join(directory, "after"), "kept", { flush: true });
    await succeeds("umount", directory);
    assert.equal(await succeeds("ls", one), "after\n");
  });

  mountTest("on a store with slow writes, two newcomers never both get the volume", async (t) => {
    const file = join(scratch(t), "disk.img");
    await mkfs(file, { size: "16M" });
    const attach = await exportOverNbd(t, ["--filter=delay", "file", file, "delay-write=1200ms"]);
    const names = [await attach(), await attach()];
    const open = (name, index) => sleep(1000 * index).then(() => pintosfsLater("fsck", "-y", name));
    const results = await Promise.all(names.map(open));
    assert.deepEqual(results.map(({ status }) => status).sort(), [0, 8], JSON.stringify(results));
  });

  mountTest("a loop device hides no lease, over a client's file or the server's", async (t) => {
    const { file, one, other } = await twoMachines(t);
    for (const name of [one, file]) {
      const { directory } = await serve(t, loopDevice(t, name));
      assertRefused(await pintosfsLater("mkdir", `${other}:/intruder`), /in use by host/);
      await succeeds("umount", directory);
    }
  });

  mountTest("nothing replaces a disk of which another machine has a part", async (t) => {
    const { file, one, other } = await twoMachines(t);
    fs.writeFileSync(file, "");
    await mkfs(file, { offset: "1M", size: "127M" });
    await serve(t, one, "--offset", "1M");
    for (const name of [other, file])
      assertRefused(await pintosfsLater("mkfs", name, "--force"), /in use by host/);
  });

  mountTest("a reader stops when another machine begins to write", async (t) => {
    const { one, other } = await twoMachines(t);
    const writer = await openImage(one);
    await writer.writeFile("/old", noise(100_000));
    await writer.close();
    const reader = await openImage(other, { readOnly: true });
    await succeeds("rm", `${one}:/old`);
    await sleep(2100);
    await assert.rejects(reader.readFile("/old"), /has been taken over/);
    await reader.close();
  });
});

mountTest("of the machines that open a volume at one moment, at most one gets it", async (t) => {
  const { one, other, attach } = await twoMachines(t);
  const names = [one, other, await attach()];
  let winners = 0;
  for (let round = 0; round < 4; round++) {
    const results = await Promise.allSettled(names.map((name) => openImage(name)));
    const opened = results.filter(({ value }) => value).map(({ value }) => value);
    assert.ok(opened.length <= 1, `round ${round}`);
    for (const { reason } of results) if (reason) assert.equal(reason.code, "EBUSY");
    for (const volume of opened) await volume.close();
    winners += opened.length;
  }
  assert.ok(winners > 0);
});

mountTest("a released image opens, and a script that never closes keeps nobody out", async (t) => {
  const file = join(scratch(t), "disk.img");
  const fixture = fs.readFileSync(join(REPOSITORY, "test/fixtures/v1-pintos.img.gz"));
  fs.writeFileSync(file, gunzipSync(fixture));
  await (await openImage(file)).close();
  const attach = await exportOverNbd(t, file);
  const script = `const { openImage } = await import(process.argv[1]);
    const volume = await openImage(process.argv[2]);
    const pending = volume.writeFile("/first", "1").then(() => volume.sync());
    volume.writeFileSync("/second", "2", { flush: true });
    await pending;
    volume.writeFileSync("/third", "3");`;
  const index = join(REPOSITORY, "dist/index.js");
  run(process.execPath, ["--input-type=module", "-e", script, index, await attach()]);
  const other = await attach();
  assert.deepEqual(await pintosfsLater("rm", `${other}:/first`), {
    status: 0,
    stdout: "",
    stderr: "",
  });
  assert.equal(await succeeds("cat", `${other}:/second`, `${other}:/third`), "23");
});

mountTest("a hit in the cache does not wait for a store that hangs in a write", async (t) => {
  const home = scratch(t);
  const [file, hold, held] = ["disk.img", "hold", "held"].map((name) => join(home, name));
  await mkfs(file, { size: "16M" });
  const copy = 'iflag=skip_bytes,count_bytes count="$3" status=none';
  const attach = await exportOverNbd(t, [
    "eval",
    "get_size=echo 16M",
    `pread=dd if=${file} skip="$4" ${copy}`,
    `pwrite=while [ -e ${hold} ]; do touch ${held}; sleep 0.05; done
      dd of=${file} seek="$4" oflag=seek_bytes conv=notrunc status=none`,
  ]);
  const image = await attach();
  const whileHeld = async (change, read) => {
    fs.writeFileSync(hold, "");
    const changing = change();
    await until(() => fs.existsSync(held));
    const result = await Promise.race([read(), sleep(20_000, "waited", { ref: false })]);
    for (const path of [hold, held]) fs.rmSync(path);
    await changing;
    fs.rmSync(held, { force: true });
    return `${result}`;
  };
  const check = async (files, at) => {
    await files.writeFile(at("hot"), "hot", { flush: true });
    const change = () => files.writeFile(at("other"), noise(9000), { flush: true });
    assert.equal(await whileHeld(change, () => files.readFile(at("hot"))), "hot");
  };
  const volume = await openImage(image);
  await check(volume, (name) => `/${name}`);
  await volume.close();
  const { directory } = await serve(t, image, "-o", "direct_io");
  await check(fs.promises, (name) => join(directory, name));
});

mountTest("a mount of a local file writes nothing while it is idle", async (t) => {
  const file = join(scratch(t), "disk.img");
  await mkfs(file, { size: "16M" });
  await serve(t, file);
  const state = () => [fs.statSync(file, { bigint: true }).mtimeNs, hashOf(fs.readFileSync(file))];
  const before = state();
  await sleep(2500);
  assert.deepEqual(state(), before);
});

test("a lease's record leaves the superblock's seal as it is", () => {
  const sector = noise(512).fill(0, 164, 508);
  const since = { sec: 5, nsec: 6 };
  const holder = { token: noise(16), counter: 7, since, pid: 8, host: noise(64) };
  const leased = withHolder(sector, holder);
  assert.deepEqual(holderIn(leased), holder);
  assert.equal(crc32(leased.subarray(0, 508)), crc32(sector.subarray(0, 508)));
  assert.deepEqual(withHolder(leased, undefined), sector);
  leased[400] ^= 1;
  assert.equal(holderIn(leased), undefined);
});
