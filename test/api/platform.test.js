/** The calls on a platform whose separators and flags are not Linux's. */
import assert from "node:assert/strict";
import { posix, win32 } from "node:path";
import { familiesOver } from "../../dist/api/fs/families.js";
import * as ours from "../../dist/api/fs/posix-path.js";
import { Session } from "../../dist/api/session.js";
import { Volume } from "../../dist/core/volume.js";
import { MemoryDevice } from "../../dist/device/memory-device.js";
import { PROFILES } from "../../dist/format/profiles.js";
import { NODE_PLATFORM } from "../../dist/node/platform.js";
import { runAlone } from "../../dist/threads/thread.js";
import { formatVolume } from "../../dist/tools/mkfs.js";
import { MIB, randomFor, test } from "../support/test.js";
import { testEnvironment } from "../support/volumes.js";

async function onPlatform(changes) {
  const [device, environment] = [new MemoryDevice(4 * MIB), testEnvironment()];
  await runAlone(
    formatVolume(device, { profile: PROFILES.standard, size: device.size }, environment),
  );
  const session = new Session(await Volume.open(device, { environment, commitIntervalMs: 0 }));
  const on = (platform) => familiesOver(platform, session).members;
  return { fs: on({ ...NODE_PLATFORM, ...changes }), native: on(NODE_PLATFORM) };
}

test("where backslashes separate names, paths from path.join work", async () => {
  const { fs, native } = await onPlatform({ backslashSeparates: true });
  fs.mkdirSync(win32.join("/a", "b"), { recursive: true });
  await fs.promises.writeFile(win32.join("/a", "b", "c.txt"), "text");
  fs.symlinkSync("b\\c.txt", "\\a\\link");
  assert.equal(native.readFileSync("/a/link", "utf8"), "text");
  assert.deepEqual(fs.globSync("a\\*\\*.txt"), ["a/b/c.txt"]);
});

test("cp keeps a backslash in a name that it finds", async () => {
  const { fs, native } = await onPlatform({ backslashSeparates: true });
  native.mkdirSync("/from");
  native.writeFileSync("/from/..\\x", "text");
  fs.cpSync("\\from", "\\to", { recursive: true });
  assert.deepEqual(native.readdirSync("/to"), ["..\\x"]);
  assert.deepEqual(native.readdirSync("/"), ["from", "to"]);
});

test("flags are read by the platform's own constants", async () => {
  const constants = { O_WRONLY: 1, O_APPEND: 8, O_CREAT: 256, O_TRUNC: 512, O_EXCL: 1024 };
  const { O_WRONLY, O_APPEND, O_CREAT, O_EXCL } = constants;
  const { fs } = await onPlatform({ constants });
  for (const text of "ab") fs.writeFileSync("/f", text, { flag: O_WRONLY | O_CREAT | O_APPEND });
  assert.equal(fs.readFileSync("/f", "utf8"), "ab");
  assert.throws(() => fs.openSync("/f", O_CREAT | O_EXCL), { code: "EEXIST" });
});

test("the portable path functions agree with path.posix", (t) => {
  const { below, pick } = randomFor(t);
  const path = () =>
    Array.from({ length: below(7) }, () => pick(["/", "/", "a", "b", ".", ".."])).join("");
  for (let round = 0; round < 5000; round++) {
    const [a, b] = [path(), path()];
    const same = (got, expected) => assert.equal(got, expected, `for "${a}" and "${b}"`);
    same(ours.normalize(a), posix.normalize(a));
    same(ours.basename(a), posix.basename(a));
    same(ours.resolve(ours.dirname(a)), posix.resolve("/", posix.dirname(a)));
    same(ours.join(a, b), posix.join(a, b));
    same(ours.resolve(a, b), posix.resolve("/", a, b));
    same(ours.relative(a, b), posix.relative(`/${a}`, `/${b}`));
  }
});
