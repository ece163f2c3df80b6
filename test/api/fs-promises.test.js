/** One suite, run on `node:fs/promises` and on our library. Node's run checks the suite. */
import assert from "node:assert/strict";
import nodeFs from "node:fs";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { pathToFileURL } from "node:url";
import { mkfs, openImage, openMemory } from "../../dist/index.js";
import { defer, noise, scratch, test } from "../support/test.js";

const BACKENDS = {
  "node:fs/promises": async () => ({
    ...nodeFs.promises,
    createReadStream: nodeFs.createReadStream,
    createWriteStream: nodeFs.createWriteStream,
  }),
  memory: () => openMemory({ profile: "pintos" }),
  image: (path) => mkfs(path, { size: "8M" }).then(() => openImage(path)),
};

/** `at` gives the full path of a name in an empty directory. */
function shared(name, body) {
  for (const [backend, open] of Object.entries(BACKENDS)) {
    test(`${name} (${backend})`, async (t) => {
      const home = scratch(t);
      const fs = await open(`${home}/disk.img`);
      defer(t, () => fs.close?.());
      await fs.mkdir(`${home}/work`, { recursive: true });
      await body(fs, (path = "") => `${home}/work/${path}`.replace(/\/$/, path ? "/" : ""));
    });
  }
}

shared(
  "files are written and read as strings, bytes and iterables",
  async ({ writeFile, appendFile, readFile }, at) => {
    await writeFile(at("f"), "68c3a9", "hex");
    await appendFile(Buffer.from(at("f")), new Uint8Array([33]));
    assert.equal(await readFile(pathToFileURL(at("f")), { encoding: "utf8" }), "hé!");
    await writeFile(at("f"), Readable.from([noise(70_000), "end"]));
    assert.deepEqual(await readFile(at("f")), Buffer.concat([noise(70_000), Buffer.from("end")]));
    await assert.rejects(writeFile(at("f"), 42), { code: "ERR_INVALID_ARG_TYPE" });
    await assert.rejects(readFile(at("f"), { signal: AbortSignal.abort() }), {
      name: "AbortError",
    });
    await assert.rejects(readFile(at("a\0b")), { code: "ERR_INVALID_ARG_VALUE" });
    assert.equal((await readFile(at("f"))).length, 70_003);
  },
);

shared("errors have Node's code, syscall, path and message", async (fs, at) => {
  await fs.mkdir(at("d/inner"), { recursive: true });
  await fs.writeFile(at("f"), "");
  await fs.symlink("loop", at("loop"));
  const cases = [
    ["readFile", "missing", "ENOENT", "open"],
    ["stat", "f/x", "ENOTDIR", "stat"],
    ["stat", "f/", "ENOTDIR", "stat"],
    ["stat", "loop", "ELOOP", "stat"],
    ["lstat", "n".repeat(256), "ENAMETOOLONG", "lstat"],
    ["mkdir", "d", "EEXIST", "mkdir"],
    ["mkdir", "missing/d", "ENOENT", "mkdir"],
    ["rmdir", "d", "ENOTEMPTY", "rmdir"],
    ["rmdir", "f", "ENOTDIR", "rmdir"],
    ["rmdir", "d/inner/.", "EINVAL", "rmdir"],
    ["unlink", "d", "EISDIR", "unlink"],
    ["readdir", "f", "ENOTDIR", "scandir"],
    ["readlink", "f", "EINVAL", "readlink"],
    ["access", "missing", "ENOENT", "access"],
    ["truncate", "d", "EISDIR", "open"],
    ["realpath", "missing", "ENOENT", "realpath"],
    ["rm", "missing", "ENOENT", "lstat"],
    ["rm", "d", "ERR_FS_EISDIR", "rm"],
  ];
  for (const [call, path, code, syscall] of cases)
    await assert.rejects(fs[call](at(path)), { code, syscall, path: at(path) }, `${call} ${path}`);
  await assert.rejects(fs.rename(at("no"), at("x")), {
    errno: -2,
    dest: at("x"),
    message: `ENOENT: no such file or directory, rename '${at("no")}' -> '${at("x")}'`,
  });
  await assert.rejects(fs.writeFile(at("f"), "", { flag: "wx" }), { code: "EEXIST" });
  await assert.rejects(fs.writeFile(at("d"), ""), { code: "EISDIR" });
  await assert.rejects(fs.readFile(at("d")), { code: "EISDIR" });
  await assert.rejects(fs.link(at("d"), at("again")), { code: "EPERM" });
  await assert.rejects(fs.open(at("f"), "rw"), { code: "ERR_INVALID_ARG_VALUE" });
});

shared("a handle keeps a position, honours its flags, and outlives its name", async (fs, at) => {
  const handle = await fs.open(at("f"), "w+", 0o600);
  assert.equal((await handle.write("hello world")).bytesWritten, 11);
  await handle.write(Buffer.from("--J--"), 2, 1, 0);
  await handle.writev([Buffer.from("!"), Buffer.from("?")]);
  const appending = await fs.open(at("f"), "a");
  await appending.write(".", 0);
  await assert.rejects(appending.read(Buffer.alloc(1)), { code: "EBADF" });
  await appending.close();
  await fs.unlink(at("f"));
  const { bytesRead, buffer } = await handle.read({
    buffer: Buffer.alloc(20, "_"),
    offset: 1,
    position: 0,
  });
  assert.deepEqual([bytesRead, buffer.toString()], [14, "_Jello world!?._____"]);
  assert.deepEqual(
    (await handle.readv([Buffer.alloc(2), Buffer.alloc(3)], 0)).buffers.map(String),
    ["Je", "llo"],
  );
  assert.equal(await handle.readFile("utf8"), ".");
  await handle.truncate(2);
  await handle.sync();
  const { size, nlink, mode } = await handle.stat();
  assert.deepEqual([size, nlink, mode], [2, 0, 0o100600]);
  await handle.close();
  await assert.rejects(handle.stat(), { code: "EBADF" });
});

shared("streams carry files in and out", async (fs, at) => {
  await pipeline(Readable.from([noise(300_000)]), fs.createWriteStream(at("f")));
  await pipeline(
    fs.createReadStream(at("f"), { start: 10, end: 200_009 }),
    (await fs.open(at("g"), "w")).createWriteStream(),
  );
  assert.deepEqual(await fs.readFile(at("g")), noise(300_000).subarray(10, 200_010));
  await assert.rejects(fs.createReadStream(at("missing")).toArray(), { code: "ENOENT" });
  await fs.writeFile(at("lines"), "one\r\ntwo\n");
  assert.deepEqual(await Readable.from((await fs.open(at("lines"))).readLines()).toArray(), [
    "one",
    "two",
  ]);
});

shared("directories are made, listed and removed recursively", async (fs, at) => {
  assert.equal(await fs.mkdir(at("a/b/c"), { recursive: true }), at("a"));
  assert.equal(await fs.mkdir(at("a/b"), { recursive: true }), undefined);
  await fs.writeFile(at("a/b/f"), "");
  await assert.rejects(fs.mkdir(at("a/b/f"), { recursive: true }), { code: "EEXIST" });
  await assert.rejects(fs.mkdir(at("a/b/f/g"), { recursive: true }), { code: "ENOTDIR" });
  assert.deepEqual((await fs.readdir(at(), { recursive: true })).sort(), [
    "a",
    "a/b",
    "a/b/c",
    "a/b/f",
  ]);
  const entries = await fs.readdir(at("a/b"), { withFileTypes: true });
  assert.deepEqual(
    entries.map((entry) => [entry.name, entry.isFile(), entry.parentPath]),
    [
      ["c", false, at("a/b")],
      ["f", true, at("a/b")],
    ],
  );
  assert.deepEqual(
    await Readable.from(await fs.opendir(at("a")))
      .map((entry) => entry.name)
      .toArray(),
    ["b"],
  );
  const temporary = await fs.mkdtemp(at("tmp-"));
  assert.match(temporary, /tmp-\w{6}$/);
  await fs.symlink(temporary, at("a/out"));
  await fs.rm(at("a"), { recursive: true });
  await fs.rm(at("a"), { force: true });
  assert.equal((await fs.readdir(at())).length, 1);
});

shared("links are followed, or not, as each call says", async (fs, at) => {
  await fs.mkdir(at("a/b"), { recursive: true });
  await fs.symlink("a/b", at("to-b"));
  await fs.symlink(at("to-b/../new"), at("dangling"));
  await fs.writeFile(at("dangling"), "through");
  assert.deepEqual(
    [await fs.readFile(at("a/new"), "utf8"), await fs.realpath(at("dangling"))],
    ["through", at("a/new")],
  );
  assert.deepEqual(
    [(await fs.lstat(at("to-b"))).isSymbolicLink(), (await fs.lstat(at("to-b/"))).isDirectory()],
    [true, true],
  );
  await fs.link(at("a/new"), at("hard"));
  await fs.copyFile(at("dangling"), at("copy"));
  await fs.copyFile(at("hard"), at("a/new"));
  await assert.rejects(fs.copyFile(at("hard"), at("copy"), fs.constants.COPYFILE_EXCL), {
    code: "EEXIST",
  });
  assert.deepEqual(
    [
      (await fs.stat(at("hard"))).nlink,
      await fs.readFile(at("copy"), "utf8"),
      await fs.readlink(at("to-b")),
    ],
    [2, "through", "a/b"],
  );
});

shared("modes, sizes and times show in Stats", async (fs, at) => {
  await fs.writeFile(at("f"), "abc");
  await fs.truncate(at("f"), 5);
  await fs.chmod(at("f"), "640");
  await fs.chown(at("f"), -1, -1);
  await fs.utimes(at("f"), 1.5, new Date(2_000_000_000_250));
  const stats = await fs.stat(at("f"));
  assert.deepEqual(
    [stats.size, stats.mode, stats.uid, stats.atimeMs, stats.mtime],
    [5, 0o100640, process.getuid(), 1500, new Date(2_000_000_000_250)],
  );
  const big = await fs.stat(at("f"), { bigint: true });
  assert.deepEqual([big.size, big.atimeNs, big.isFile()], [5n, 1_500_000_000n, true]);
  await assert.rejects(fs.access(at("f"), fs.constants.X_OK), { code: "EACCES" });
  assert.ok((await fs.statfs(at())).bavail > 0);
});
