/** `CONFORMANCE_DIR=/some/directory` runs the cases there instead. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mounted, mountTest } from "../support/mounts.js";
import { defer, PROFILE_NAMES, scratch } from "../support/test.js";
import { CASES } from "./conformance-cases.js";

/** As docs/mounting.md lists them. */
const FUSE_NATIVE_LACKS = [
  "unnamed files",
  "raw names",
  "rename flags",
  "other users",
  "exact times",
  "fallocate",
  "hole seeking",
];

async function runCases(t, directory, lacks = []) {
  for (const { name, body } of CASES.filter(({ needs }) => !lacks.includes(needs))) {
    await t.test(name, async () => {
      const own = fs.mkdtempSync(join(directory, "case-"));
      fs.chmodSync(own, 0o755);
      process.chdir(own);
      try {
        await body();
      } finally {
        process.chdir("/");
      }
    });
  }
}

mountTest("the host's filesystem conforms", (t) => {
  const { CONFORMANCE_DIR } = process.env;
  const directory = CONFORMANCE_DIR
    ? fs.mkdtempSync(join(fs.realpathSync(CONFORMANCE_DIR), "conformance-"))
    : scratch(t);
  defer(t, () => fs.rmSync(directory, { recursive: true }));
  return runCases(t, directory);
});

for (const profile of process.env.CONFORMANCE_DIR ? [] : PROFILE_NAMES) {
  for (const options of ["allow_other", "allow_other,writeback_cache"]) {
    mountTest(`the direct driver conforms (${profile}, ${options})`, async (t) => {
      const volume = mounted(t, { profile, flags: ["-o", options] });
      await runCases(t, volume.directory);
      volume.finish();
    });
  }

  mountTest(`the fuse-native driver conforms, less its limits (${profile})`, async (t) => {
    const volume = mounted(t, { profile, flags: ["--driver", "fuse-native"] });
    await runCases(t, volume.directory, FUSE_NATIVE_LACKS);
    assert.throws(() => fs.writeFileSync(Buffer.from(`${volume.directory}/\xff`, "latin1"), ""), {
      errno: -84,
    });
    volume.finish();
  });
}
