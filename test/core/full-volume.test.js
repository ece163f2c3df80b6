import assert from "node:assert/strict";
import { FsError } from "../../dist/device/errors.js";
import { noise, testEachProfile } from "../support/test.js";
import { assertClean, closeAndCheck, newVolume, open } from "../support/volumes.js";

const longName = (index) => `${index}`.padEnd(255, "n");

async function writeAt({ fs }, path, position, size) {
  const handle = await fs.open(path, "r+");
  await handle.write(noise(size), 0, size, position).finally(() => handle.close());
}

/** Those marked `whole` leave the free count exactly as it was when they fail. */
function operations(opened) {
  const { fs, volume, blockSize } = opened;
  const number = async (path) => (await fs.stat(path)).ino;
  const behind = (depth) => () =>
    writeAt(opened, "blocks", volume.disk.shape.firstIndex(depth) * blockSize, 3 * blockSize);
  const many = (make) => async () => {
    for (let index = 0; index < 40; index++) await make(index);
  };
  return {
    create: { whole: true, run: () => fs.writeFile("new", "") },
    mkdir: { whole: true, run: () => fs.mkdir("new") },
    symlink: { whole: true, run: () => fs.symlink("t".repeat(4095), "new") },
    tmpfile: {
      whole: true,
      run: () =>
        volume.run(volume.filesys.create(1, undefined, { mode: 0o100600, uid: 0, gid: 0 })),
    },
    setxattr: {
      whole: true,
      run: async () =>
        volume.run(
          volume.xattrs.set(await number("inline"), Buffer.from("user.a"), noise(6 * blockSize)),
        ),
    },
    "Pintos create": {
      whole: true,
      run: async () =>
        (await fs.startProcess().create("new", 5 * blockSize)) ||
        Promise.reject(new FsError("ENOSPC")),
    },
    "write behind an indirect block": { whole: true, run: behind(1) },
    "write behind two": { whole: true, run: behind(2) },
    "write behind three": { whole: true, run: behind(3) },
    "write out of the inode": { run: () => writeAt(opened, "inline", 2 * blockSize, blockSize) },
    fallocate: {
      run: async () => volume.run(volume.files.reserve(await number("inline"), 0, 6 * blockSize)),
    },
    "links that split a directory": {
      run: many((index) => fs.link("inline", `directory/${longName(index)}`)),
    },
    "renames that split a directory": {
      run: many((index) => fs.rename(`source/${index}`, `directory/${longName(index)}`)),
    },
    "creates that split a directory": {
      run: many((index) => fs.mkdir(`directory/${longName(index)}`)),
    },
  };
}

testEachProfile(
  "F4: ENOSPC at every allocation of every operation leaks nothing",
  async (t, profile) => {
    const base = await newVolume(profile);
    await base.fs.writeFile("inline", "small");
    await base.fs.writeFile("blocks", noise(2 * base.blockSize));
    for (const name of ["directory", "source"]) await base.fs.mkdir(name);
    for (let index = 0; index < 40; index++) await base.fs.writeFile(`source/${index}`, "");
    await base.fs.close();

    let injected = 0;
    for (const name of Object.keys(operations(base))) {
      for (let allowed = 0, wasRefused = true; wasRefused; allowed++) {
        const opened = await open(base.device.fork());
        const { fs, disk } = opened;
        const { whole, run } = operations(opened)[name];
        const context = `(${name}, allocation ${allowed})`;
        const before = await fs.statfs("/");
        const allocate = disk.freeMap.allocate.bind(disk.freeMap);
        let left = allowed;
        disk.freeMap.allocate = (_, ...rest) => {
          if (left-- > 0) return allocate(1, ...rest);
          throw new FsError("ENOSPC");
        };

        const failure = await run().then(
          () => undefined,
          (error) => error,
        );
        wasRefused = left < 0;
        assert.ok(wasRefused || allowed > 0, `${name} allocates nothing`);
        injected += Number(wasRefused);
        if (failure) assert.equal(failure.code, "ENOSPC", context);
        if (failure && whole) assert.deepEqual(await fs.statfs("/"), before, context);
        assert.equal((await fs.readFile("inline")).toString("utf8", 0, 5), "small");
        await fs.sync();
        await assertClean(opened.device.fork(), context);

        for (const entry of await fs.readdir("/")) await fs.rm(entry, { recursive: true });
        await closeAndCheck(opened);
        assert.equal(disk.summary.usedBlocks, 0, context);
      }
    }
    t.diagnostic(`${injected} failures injected`);
  },
);

testEachProfile("a full volume can delete, and the space is usable at once", async (_, profile) => {
  const opened = await newVolume(profile, 2 ** 21);
  const { fs, blockSize } = opened;
  const { bfree } = await fs.statfs("/");
  for (let round = 0; round < 3; round++) {
    await assert.rejects(fs.writeFile("large", noise(2 ** 21)), { code: "ENOSPC" });
    assert.ok((await fs.stat("large")).size > 0.97 * bfree * blockSize);
    await fs.sync();
    await fs.rename("large", "moved");
    await fs.unlink("moved");
  }
  assert.equal((await fs.statfs("/")).bfree, bfree);
  await closeAndCheck(opened);
});
