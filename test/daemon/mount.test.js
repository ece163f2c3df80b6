import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import {
  assertRefused,
  BIN,
  mounted,
  mountTest,
  newImage,
  pintosfs,
  processesWith,
  run,
  start,
  tryPintosfs,
  until,
} from "../support/mounts.js";
import { dropPageCache, throughMapping } from "../support/syscalls.js";
import { defer, MIB, noise, randomFor, testEachProfile } from "../support/test.js";

const DRIVERS = ["direct", "fuse-native"];
const stateOf = (image) => JSON.parse(pintosfs("info", image, "--json")).state;
const df = (directory) => run("df", ["--output=size,used,avail,iused,iavail", directory]);

testEachProfile(
  "files made from a shell are there after a remount",
  (t, profile) => {
    const volume = mounted(t, { profile, size: null });
    const output = run("sh", ["-c", "mkdir a && echo hello > a/f && ls -la a && cat a/f"], {
      cwd: volume.directory,
    });
    assert.match(output, /^total \d+\ndrwx.* \.\ndrwx.* \.\.\n-rw-.* 6 .* f\nhello\n$/);
    assert.match(
      run("findmnt", ["-no", "FSTYPE,OPTIONS", volume.directory]),
      /^fuse.pintosfs +rw,nosuid,nodev/,
    );
    volume.remount();
    assert.equal(fs.readFileSync(volume.path("a/f"), "utf8"), "hello\n");
    volume.finish();
    const { size, state } = JSON.parse(pintosfs("info", volume.image, "--json"));
    assert.deepEqual([size, state], [{ standard: 1024, pintos: 16 }[profile] * MIB, "clean"]);
  },
  mountTest,
);

mountTest("F2: an 8 MiB file reads back at random offsets in the pintos profile", (t) => {
  const volume = mounted(t, { profile: "pintos", size: null });
  const random = randomFor(t);
  const bytes = random.bytes(8 * MIB);
  fs.writeFileSync(volume.path("large"), bytes);
  volume.remount();
  const fd = fs.openSync(volume.path("large"));
  for (let round = 0; round < 500; round++) {
    const [at, buffer] = [random.below(8 * MIB), Buffer.alloc(random.below(9000))];
    assert.deepEqual(
      buffer.subarray(0, fs.readSync(fd, buffer, 0, buffer.length, at)),
      bytes.subarray(at, at + buffer.length),
    );
  }
  fs.closeSync(fd);
  volume.finish();
});

mountTest("one byte at 5 GiB reads back and takes four blocks", (t) => {
  const volume = mounted(t);
  run("dd", [`of=${volume.path("far")}`, "bs=1", "seek=5G"], { input: "x" });
  volume.remount();
  assert.equal(run("tail", ["-c", "2", volume.path("far")]), "\0x");
  const { size, blocks } = fs.statSync(volume.path("far"));
  assert.deepEqual([size, blocks / 8], [5 * 2 ** 30 + 1, 4]);
});

testEachProfile(
  "a full disk gives ENOSPC, and df is as at the start once all is deleted",
  (t, profile) => {
    const volume = mounted(t, { profile, size: "16M" });
    const before = df(volume.directory);
    for (let index = 0; index < 400; index++)
      fs.writeFileSync(volume.path(`${index}`.padEnd(80, "n")), noise(3000));
    assert.throws(() => fs.writeFileSync(volume.path("filler"), noise(16 * MIB)), {
      code: "ENOSPC",
    });
    assert.ok(fs.statfsSync(volume.directory).bfree < 4);
    run("find", [volume.directory, "-mindepth", "1", "-delete"]);
    assert.equal(df(volume.directory), before);
    volume.finish();
  },
  mountTest,
);

for (const driver of DRIVERS) {
  mountTest(
    `umount(8) and at once a new mount loses nothing and leaves no process (${driver})`,
    async (t) => {
      const volume = mounted(t, { flags: ["--driver", driver] });
      for (let round = 1; round <= 3; round++) {
        fs.writeFileSync(volume.path(`${round}`), noise(10 * MIB, round));
        run("umount", [volume.directory]);
        volume.mount();
        assert.ok(fs.readFileSync(volume.path(`${round}`)).equals(noise(10 * MIB, round)));
      }
      volume.finish();
      assert.deepEqual(processesWith(volume.image), []);
    },
  );

  mountTest(`paths with spaces, commas, quotes and Persian letters work (${driver})`, (t) => {
    const volume = mounted(t, {
      name: `دیسک, "one" it's\\ $(x).img`,
      at: `پوشه, 'two' "$HOME"`,
      flags: ["--driver", driver],
    });
    assert.equal(mountOn(volume.directory).source, volume.image);
    fs.writeFileSync(volume.path("سلام"), "دنیا");
    volume.finish();
    assert.equal(pintosfs("cat", `${volume.image}:/سلام`), "دنیا");
  });

  for (const signal of ["SIGINT", "SIGTERM"]) {
    mountTest(
      `${signal} flushes and unmounts, though a file is open and mapped (${driver})`,
      async (t) => {
        const volume = newImage(t);
        const server = start(t, process.execPath, [
          BIN,
          "mount",
          "-f",
          "--driver",
          driver,
          volume.image,
          volume.directory,
        ]);
        await until(() => mountOn(volume.directory));
        const fd = fs.openSync(volume.path("file"), "w+");
        fs.writeSync(fd, "written, ......");
        throughMapping(fd, 9, Buffer.from("mapped"), "write", { sync: false });
        server.kill(signal);
        assert.deepEqual(await server.ended, [0, null]);
        assert.throws(() => fs.fsyncSync(fd), { code: "ENOTCONN" });
        await new Promise((closed) => fs.close(fd, closed));
        assert.deepEqual([mountOn(volume.directory), stateOf(volume.image)], [undefined, "clean"]);
        assert.equal(pintosfs("cat", `${volume.image}:/file`), "written, mapped");
      },
    );
  }
}

mountTest("a read-only mount refuses changes, writes nothing, and shares the image", (t) => {
  const volume = mounted(t, { size: "4M" });
  fs.writeFileSync(volume.path("file"), "text");
  volume.unmount();
  const before = fs.readFileSync(volume.image);
  volume.mount("-o", "ro");
  assert.throws(() => fs.writeFileSync(volume.path("new"), ""), { code: "EROFS" });
  assert.deepEqual(
    [fs.readFileSync(volume.path("file"), "utf8"), pintosfs("ls", volume.image)],
    ["text", "file\n"],
  );
  volume.finish();
  assert.ok(fs.readFileSync(volume.image).equals(before));
});

mountTest("a read moves the access time once, and never with noatime", (t) => {
  const volume = mounted(t);
  const read = () => {
    const fd = fs.openSync(volume.path("file"));
    dropPageCache(fd);
    fs.readFileSync(fd);
    fs.closeSync(fd);
    return fs.statSync(volume.path("file")).atimeMs;
  };
  fs.writeFileSync(volume.path("file"), "text");
  fs.utimesSync(volume.path("file"), 1, 2);
  volume.unmount();
  volume.mount("-o", "noatime");
  assert.equal(read(), 1000);
  volume.remount();
  const first = read();
  assert.ok(first > 1000 && read() === first);
});

mountTest("each bad mount or umount gets one line that names the cause and the way out", (t) => {
  const volume = mounted(t, { size: "4M" });
  const other = newImage(t, { size: "4M" });
  const before = fs.readFileSync(other.image);
  const file = (name, bytes) =>
    fs.writeFileSync(join(other.home, name), bytes) ?? join(other.home, name);
  const busy = fs.openSync(volume.path("open"), "w");
  defer(t, () => fs.closeSync(busy));
  const mount = (image, ...flags) => ["mount", image, other.directory, ...flags];
  const cases = [
    [mount(join(other.home, "missing\n.img")), /missing\\n.img: no such file.*pintosfs mkfs/],
    [
      mount(file("text", "not an image")),
      /is not a pintosfs image; it holds other data; check the path/,
    ],
    [mount(file("short", before.subarray(0, MIB))), /is cut short.*copy it again/],
    [mount(file("newer", Buffer.from(before).fill(9, 8, 9))), /format version 9, newer.*upgrade/],
    [mount(other.home), /is a directory; name an image/],
    [mount(volume.image), /is in use, mounted on .*mnt; unmount it first/],
    [["mount", other.image, join(other.home, "nowhere")], /does not exist; create it/],
    [["mount", other.image, other.image], /is not a directory/],
    [["mount", other.image, volume.directory], /is already mounted.*pintosfs umount/],
    [mount(other.image, "-o", "ro,turbo"), /unknown mount option "turbo"; use ro/],
    [mount(other.image, "--driver", "fast"), /choose direct or fuse-native/],
    [
      mount(other.image, "--driver", "fuse-native", "-o", "allow_other"),
      /cannot take allow_other.*--driver direct/,
    ],
    [mount(other.image, "--cache-size", "1K"), /too small; use 64K or more/],
    [mount(other.image, "--log-level", "loud"), /choose one of/],
    [mount(other.image, "--log-file", other.home), /cannot open the log file/],
    [mount(other.image, "--bogus"), /unknown option '--bogus'; see --help/],
    [["mkfs", volume.image, "--force"], /is in use, mounted on/],
    [["mkdir", `${volume.image}:/a`], /is in use, mounted on/],
    [["umount", volume.directory], /is busy; close what is open/],
    [["umount", other.directory], /is not mounted/],
    [["umount", "/proc"], /of type proc, not of pintosfs/],
    [["stats", other.directory], /is not mounted/],
  ];
  for (const [args, pattern] of cases) {
    assertRefused(tryPintosfs(args), pattern);
    assert.ok(fs.readFileSync(other.image).equals(before), args.join(" "));
  }
  assertRefused(tryPintosfs(["fsck", volume.image]), /is in use/, 8);
  assert.equal(mountOn(other.directory), undefined);
});
