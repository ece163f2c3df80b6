/** The behaviours that the course's own suite checks. Each is checked again after a restart. */
import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { KIB, MIB, noise, randomFor, test } from "../support/test.js";
import { closeAndCheck, newVolume, open } from "../support/volumes.js";

async function namesIn(process, path) {
  const fd = await process.open(path);
  const names = [];
  for (let name = await process.readdir(fd); name; name = await process.readdir(fd))
    names.push(name);
  process.close(fd);
  return names.sort();
}

/** A directory as an object of its entries, and a file as its bytes. */
async function treeAt(process, path) {
  const fd = await process.open(path);
  const tree = (await process.isdir(fd)) ? {} : Buffer.alloc(await process.filesize(fd));
  if (Buffer.isBuffer(tree)) assert.equal(await process.read(fd, tree), tree.length);
  else
    for (const name of await namesIn(process, path))
      tree[name] = await treeAt(process, `${path}/${name}`);
  process.close(fd);
  return tree;
}

/** `body` returns the tree that it should have left. */
function courseTest(name, body, size = 16 * MIB) {
  test(name, async (t) => {
    const first = await newVolume("pintos", size);
    const expected = await body(first.fs.startProcess(), { ...first, t });
    assert.deepEqual(await treeAt(first.fs.startProcess(), "/"), expected);
    await closeAndCheck(first);
    const restarted = await open(first.device);
    assert.deepEqual(await treeAt(restarted.fs.startProcess(), "/"), expected);
    await closeAndCheck(restarted);
  });
}

async function newFile(process, path, bytes) {
  assert.equal(await process.create(path), true);
  const fd = await process.open(path);
  if (bytes) assert.equal(await process.write(fd, bytes), bytes.length);
  return fd;
}

const EMPTY = Buffer.alloc(0);

courseTest("an empty name, or a bad descriptor, fails", async (process) => {
  for (const call of ["create", "mkdir", "remove", "chdir"])
    assert.equal(await process[call](""), false);
  assert.equal(await process.open(""), -1);
  assert.equal(await process.create("n".repeat(256)), false);
  assert.deepEqual(
    [
      await process.read(9, EMPTY),
      await process.write(1, "x"),
      await process.filesize(9),
      process.tell(9),
      process.inumber(9),
      await process.readdir(9),
    ],
    [-1, -1, -1, -1, -1, false],
  );
  return {};
});

courseTest(
  "D1: mkdir, chdir, readdir and isdir build and show a tree, without . and ..",
  async (process) => {
    const tree = {};
    for (const top of "abc") {
      tree[top] = {};
      assert.ok((await process.mkdir(`/${top}`)) && (await process.chdir(`/${top}`)));
      for (const sub of "xy") {
        assert.ok((await process.mkdir(sub)) && (await process.create(`${sub}/file`, 700)));
        tree[top][sub] = { file: Buffer.alloc(700) };
      }
    }
    assert.deepEqual(await namesIn(process, "."), ["x", "y"]);
    assert.equal(await process.readdir(await process.open("x/file")), false);
    assert.equal(await process.chdir("x/file"), false);
    return tree;
  },
);

courseTest(
  "D2: a directory opens and has a number, but cannot be read or written",
  async (process) => {
    await process.mkdir("d");
    const fd = await process.open("d");
    assert.ok(fd >= 2 && (await process.isdir(fd)) && process.inumber(fd) > 1);
    assert.deepEqual(
      [await process.write(fd, "text"), await process.read(fd, Buffer.alloc(1))],
      [-1, -1],
    );
    return { d: {} };
  },
);

courseTest("a directory goes neither over a file nor under one", async (process) => {
  assert.ok((await process.create("file")) && (await process.mkdir("d")));
  for (const path of ["file", "file/under"]) assert.equal(await process.mkdir(path), false);
  assert.equal(await process.create("d"), false);
  return { file: EMPTY, d: {} };
});

courseTest(
  "D2: only an empty directory can be removed, never the root, and a tree goes leaf first",
  async (process) => {
    assert.equal(await process.remove("/"), false);
    const paths = ["/a", "/a/b", "/a/b/c", "/a/d"];
    for (const path of paths) await process.mkdir(path);
    await process.create("/a/b/c/file");
    await process.chdir("/a/b/c");
    for (const path of ["..", "/a/b", ".", "/"])
      assert.equal(await process.remove(path), false, path);
    for (const path of ["file", ...paths.reverse()])
      assert.equal(await process.remove(path), true, path);
    return {};
  },
);

courseTest("D3: every call takes absolute and relative paths, with . and ..", async (process) => {
  assert.ok(
    (await process.mkdir("a")) &&
      (await process.mkdir("./a/../a//b/")) &&
      (await process.chdir("/../a/./b")),
  );
  assert.ok(
    (await process.create("../../top")) &&
      (await process.create("/a/b/../gone")) &&
      (await process.remove(".././gone")),
  );
  assert.equal(process.inumber(await process.open("../..")), 1);
  assert.equal(await process.open("missing/../../../top"), -1);
  return { a: { b: {} }, top: EMPTY };
});

courseTest(
  "D4: a child starts in its parent's directory, and is independent from then on",
  async (parent) => {
    await parent.mkdir("a");
    await parent.chdir("a");
    const fd = await newFile(parent, "parent's");
    const child = parent.spawn();
    assert.equal(child.tell(fd), -1);
    await parent.chdir("/");
    await child.mkdir("b");
    await child.chdir("b");
    assert.ok((await child.create("child's")) && (await parent.create("top")));
    return { a: { "parent's": EMPTY, b: { "child's": EMPTY } }, top: EMPTY };
  },
);

courseTest(
  "D5: a working directory can be removed, and nothing is then made or opened in it",
  async (process) => {
    await process.mkdir("a");
    await process.chdir("a");
    const fd = await process.open(".");
    assert.equal(await process.remove("/a"), true);
    for (const path of [".", "..", "/a"]) assert.equal(await process.open(path), -1);
    assert.deepEqual(
      [await process.create("x"), await process.mkdir("y"), await process.readdir(fd)],
      [false, false, false],
    );
    assert.equal(await process.chdir("/"), true);
    return {};
  },
);

courseTest(
  "a removed file stays usable while it is open, and exit frees it",
  async (process, { fs }) => {
    const { bfree } = await fs.statfs("/");
    const fd = await newFile(process, "file", noise(5000));
    assert.equal(await process.remove("file"), true);
    assert.equal(await process.write(fd, noise(100)), 100);
    assert.equal(await process.filesize(fd), 5100);
    process.exit();
    assert.deepEqual(
      [(await fs.statfs("/")).bfree, await process.create("late"), process.tell(fd)],
      [bfree, false, -1],
    );
    return {};
  },
);

courseTest(
  "F4: directories nest until the disk is full, and removing them gives all back",
  async (process, { fs }) => {
    const { bfree } = await fs.statfs("/");
    let depth = 0;
    for (; await process.mkdir("d"); depth++) await process.chdir("d");
    assert.equal(depth, bfree);
    for (; depth > 0; depth--)
      assert.ok((await process.chdir("..")) && (await process.remove("d")));
    assert.equal((await fs.statfs("/")).bfree, bfree);
    return {};
  },
  MIB,
);

courseTest(
  "F4: on a full disk a write is short, then 0, and create leaves nothing",
  async (process) => {
    assert.equal(await process.create("huge", 2 * MIB), false);
    const fd = await newFile(process, "file");
    const count = await process.write(fd, noise(2 * MIB));
    assert.ok(count > 800 * KIB && count < MIB);
    assert.deepEqual([await process.write(fd, "more"), process.tell(fd)], [0, count]);
    return { file: noise(2 * MIB).subarray(0, count) };
  },
  MIB,
);

for (const [size, step] of [
  [5678, 37],
  [8 * MIB, 123_457],
]) {
  courseTest(`F2: a file grows to ${size} bytes, and tell and filesize follow`, async (process) => {
    const fd = await newFile(process, "file");
    const bytes = noise(size);
    for (let at = 0; at < size; at += step) {
      const end = at + (await process.write(fd, bytes.subarray(at), step));
      assert.deepEqual(
        [end, process.tell(fd), await process.filesize(fd)],
        Array(3).fill(Math.min(size, at + step)),
      );
    }
    return { file: bytes };
  });
}

courseTest("two files grow in turn", async (process, { t }) => {
  const random = randomFor(t);
  const files = { a: noise(70 * KIB, 1), b: noise(70 * KIB, 2) };
  const fds = { a: await newFile(process, "a"), b: await newFile(process, "b") };
  while (process.tell(fds.a) + process.tell(fds.b) < 140 * KIB) {
    for (const name of "ab")
      await process.write(
        fds[name],
        files[name].subarray(process.tell(fds[name])),
        random.below(900),
      );
  }
  return files;
});

courseTest(
  "F2: a seek alone grows nothing, and the gap before a write reads as zeros",
  async (process) => {
    const fd = await newFile(process, "sparse");
    process.seek(fd, 200_000);
    assert.deepEqual([await process.filesize(fd), await process.read(fd, Buffer.alloc(9))], [0, 0]);
    await process.write(fd, "!");
    return { sparse: Buffer.alloc(200_001).fill("!", 200_000) };
  },
);

courseTest("F2: directories grow, the root too", async (process) => {
  const tree = { large: {} };
  await process.mkdir("large");
  for (let index = 0; index < 400; index++) {
    for (const path of [`file${index}`, `large/file${index}`])
      process.close(await newFile(process, path, noise(index)));
    tree[`file${index}`] = noise(index);
    tree.large[`file${index}`] = noise(index);
  }
  return tree;
});

courseTest(
  "F3: inumber is unique, and stable for a file's life",
  async (process, { fs, device }) => {
    const fds = [await newFile(process, "a"), await newFile(process, "b"), await process.open("/")];
    const numbers = fds.map((fd) => process.inumber(fd));
    assert.equal(new Set(numbers).size, 3);
    await process.write(fds[0], noise(100 * KIB));
    await fs.rename("a", "c");
    await fs.sync();
    const later = (await open(device.fork())).fs.startProcess();
    assert.equal(later.inumber(await later.open("c")), numbers[0]);
    return { b: EMPTY, c: noise(100 * KIB) };
  },
);

courseTest(
  "S2: readers race one growing writer, and see only what it wrote",
  async (writer, { device }) => {
    const bytes = noise(60 * KIB);
    const fd = await newFile(writer, "file");
    device.before = () => nextTurn();
    const reader = async (child) => {
      const [own, seen] = [await child.open("file"), Buffer.alloc(bytes.length)];
      for (; child.tell(own) < bytes.length; await nextTurn())
        await child.read(own, seen.subarray(child.tell(own)));
      assert.ok(seen.equals(bytes));
    };
    const readers = Promise.all([1, 2, 3, 4].map(() => reader(writer.spawn())));
    for (let at = 0; at < bytes.length; at += 300, await nextTurn())
      await writer.write(fd, bytes.subarray(at), 300);
    await readers;
    return { file: bytes };
  },
);

for (const order of ["sequential", "random"]) {
  courseTest(`blocks are written and read in ${order} order`, async (process, { t }) => {
    const bytes = noise(300 * 513);
    const inOrder = Array.from({ length: 300 }, (_, index) => index * 513);
    const offsets = order === "random" ? randomFor(t).shuffled(inOrder) : inOrder;
    await process.create("file", bytes.length);
    const [fd, back] = [await process.open("file"), Buffer.alloc(bytes.length)];
    for (const [call, buffer] of [
      ["write", bytes],
      ["read", back],
    ]) {
      for (const at of offsets) {
        process.seek(fd, at);
        assert.equal(await process[call](fd, buffer.subarray(at), 513), 513);
      }
    }
    assert.ok(back.equals(bytes));
    return { file: bytes };
  });
}
