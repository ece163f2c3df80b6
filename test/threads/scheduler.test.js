import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { attempt, REPOSITORY } from "../support/mounts.js";
import { MIB, scratch, test } from "../support/test.js";
import { closeAndCheck, newVolume } from "../support/volumes.js";

test("a forgotten yield* fails the lint", (t) => {
  const file = join(scratch(t), "forgetful.ts");
  const lines = [
    `import type { Thread } from ${JSON.stringify(join(REPOSITORY, "src/threads/thread.js"))};`,
    "declare function flush(): Thread<boolean>;",
    "export function* commit(): Thread<void> {",
    "  yield* flush();",
    "  flush();",
    "  if (flush()) return;",
    "}",
  ];
  fs.writeFileSync(file, lines.join("\n"));
  const { status, stdout, stderr } = attempt(process.execPath, ["scripts/check-threads.js", file], {
    cwd: REPOSITORY,
  });
  const reported = [...(stdout + stderr).matchAll(/forgetful\.ts:(\d+)/g)].map(([, line]) => line);
  assert.deepEqual([status, reported], [1, ["5", "6"]]);
});

test("the journal, the cache and the core wait only with yield*", () => {
  const files = fs
    .readdirSync(join(REPOSITORY, "src"), { recursive: true })
    .filter((path) => /^(journal|cache|core)\/.*\.ts$/.test(path));
  assert.ok(files.length > 15);
  for (const path of files) {
    const source = fs.readFileSync(join(REPOSITORY, "src", path), "utf8");
    assert.doesNotMatch(source, /\b(await|async)\b|\.then\(/, path);
  }
});

test("calls made all at once are each woken a few times, however many they are", async () => {
  const opened = await newVolume("standard", 256 * MIB);
  const { fs: volume } = opened;
  let sleeps = 0;
  opened.volume.scheduler.watchers.push((_, task) => {
    sleeps += task.sleeps;
  });
  const names = Array.from({ length: 10_000 }, (_, index) => `/${index}`);
  await Promise.all(names.map((name) => volume.writeFile(name, name)));
  assert.ok(sleeps < 30 * names.length, `${sleeps} sleeps`);
  assert.deepEqual(await Promise.all(names.map((name) => volume.readFile(name, "utf8"))), names);
  await closeAndCheck(opened);
});
