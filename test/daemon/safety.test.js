import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import {
  assertRefused,
  BIN,
  mounted,
  mountTest,
  newImage,
  pintosfs,
  run,
  start,
  tryPintosfs,
  unmountAfter,
  until,
} from "../support/mounts.js";
import { startLoad } from "../support/stores.js";
import { MIB, noise, randomFor, SCALE, scratch, testEachProfile } from "../support/test.js";

testEachProfile(
  "kill -9 under a writing load leaves a clean image with every fsynced file whole",
  async (t, profile) => {
    const volume = newImage(t, { profile });
    const random = randomFor(t);
    let verified = 0;
    for (let round = 0; round < 3 * SCALE; round++) {
      const server = start(t, process.execPath, [
        BIN,
        "mount",
        "-f",
        volume.image,
        volume.directory,
      ]);
      await until(() => mountOn(volume.directory));
      const cwd = fs.mkdtempSync(volume.path("round-"));
      const load = await startLoad(t, cwd);
      await sleep(random.below(600));
      server.kill("SIGKILL");
      await Promise.all([server.ended, load.ended]);

      assertRefused(
        tryPintosfs(["stats", volume.directory]),
        /is dead; clear it with `pintosfs umount`/,
      );
      volume.unmount();
      assert.match(pintosfs("fsck", volume.image), /: clean/);
      volume.mount();
      verified += await load.verify(cwd);
      fs.rmSync(cwd, { recursive: true });
      volume.finish();
    }
    t.diagnostic(`${3 * SCALE} kills, ${verified} fsynced files`);
    assert.ok(verified > 0);
  },
  mountTest,
);

testEachProfile(
  "an image on a small tmpfs that fills loses nothing that was fsynced",
  (t, profile) => {
    const host = scratch(t);
    run("mount", ["-t", "tmpfs", "-o", "size=4m", "tmpfs", host]);
    unmountAfter(t, host);
    const volume = mounted(t, { profile, image: join(host, "disk.img") });
    let synced = 0;
    const fill = () => {
      for (; ; synced++)
        fs.writeFileSync(volume.path(`${synced}`), noise(100_000, synced), { flush: true });
    };
    const verify = () => {
      for (let index = 0; index < synced; index++)
        assert.ok(fs.readFileSync(volume.path(`${index}`)).equals(noise(100_000, index)));
    };
    assert.throws(fill, { code: /EIO|EROFS/ });
    assert.ok(synced > 20);
    assert.throws(() => fs.mkdirSync(volume.path("more")), { code: "EROFS" });
    verify();
    assert.match(volume.log(), /no space left on device; the volume is read-only now/);
    assertRefused(
      tryPintosfs(["umount", volume.directory]),
      /could not be written.*last commit is whole/,
    );
    assert.match(pintosfs("fsck", volume.image), /: clean/);
    volume.mount("-o", "ro");
    verify();
    volume.unmount();
    run("mount", ["-o", "remount,size=16m", host]);
    volume.mount();
    verify();
  },
  mountTest,
);

mountTest(
  "a damaged block is EIO and a log line, the rest stays readable, and fsck saves the file",
  (t) => {
    const volume = mounted(t);
    for (const name of ["hurt", "whole"]) fs.writeFileSync(volume.path(name), noise(MIB));
    volume.unmount();
    const block =
      JSON.parse(pintosfs("inspect", volume.image, "/hurt", "--json")).pointers[0].block + 3;
    run("dd", [`of=${volume.image}`, "bs=4096", `seek=${block}`, "conv=notrunc"], {
      input: "damage",
    });
    volume.mount();
    assert.throws(() => fs.readFileSync(volume.path("hurt")), { code: "EIO" });
    assert.ok(
      run("tail", ["-c", "+16385", volume.path("hurt")], { encoding: "buffer" }).equals(
        noise(MIB).subarray(16384),
      ),
    );
    assert.ok(fs.readFileSync(volume.path("whole")).equals(noise(MIB)));
    assert.match(volume.log(), new RegExp(`block ${block} fails its checksum`));
    volume.unmount();

    const fsck = (...flags) => tryPintosfs(["fsck", volume.image, ...flags]);
    assert.deepEqual(
      [fsck().status, JSON.parse(fsck("--json").stdout).problems[0].path],
      [4, "/hurt"],
    );
    const repair = fsck("--repair");
    assert.match(repair.stdout, /moved \/hurt to \/lost\+found\/#\d+/);
    assert.deepEqual([repair.status, fsck().status], [1, 0]);
  },
);
