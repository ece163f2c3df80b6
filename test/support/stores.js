/** Loop devices, network block devices, and what must hold on any store that machines share. */
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { mountOn } from "../../dist/host/linux/mount-table.js";
import { assertRefused, BIN, run, start, unmountAfter, until } from "./mounts.js";
import { defer, noise, scratch } from "./test.js";

export const hashOf = (bytes) => createHash("sha256").update(bytes).digest("hex");

export function loopDevice(t, file, ...flags) {
  const device = run("losetup", ["--find", "--show", ...flags, file]).trim();
  defer(t, () => run("losetup", ["--detach", device]));
  return device;
}

/** The command, without holding up the tests that run beside this one. */
export async function pintosfsLater(...args) {
  const child = spawn(process.execPath, [BIN, ...args], { timeout: 100_000 });
  const textOf = async (stream) => (await stream.toArray()).join("");
  const [stdout, stderr, [status]] = await Promise.all([
    textOf(child.stdout),
    textOf(child.stderr),
    once(child, "exit"),
  ]);
  return { status, stdout, stderr };
}

export async function succeeds(...args) {
  const { status, stdout, stderr } = await pintosfsLater(...args);
  assert.equal(status, 0, `${args.join(" ")}: ${stderr}`);
  return stdout;
}

/**
 * Serves a file, or a plugin with its settings, by nbdkit. Each call of the result attaches it as
 * one more machine would.
 */
export async function exportOverNbd(t, source) {
  const plugin = Array.isArray(source) ? source : ["file", source];
  const socket = join(scratch(t), "socket");
  start(t, "nbdkit", ["--foreground", "--unix", socket, ...plugin]);
  await until(() => fs.existsSync(socket));
  return async () => {
    const directory = scratch(t);
    start(t, "nbdfuse", [directory, "--unix", socket]);
    unmountAfter(t, directory);
    await until(() => mountOn(directory));
    return join(directory, "nbd");
  };
}

/** A mount whose process the test can signal. */
export async function serve(t, image, ...flags) {
  const directory = scratch(t);
  const server = start(t, process.execPath, [BIN, "mount", "-f", image, directory, ...flags], {
    stdio: ["ignore", "ignore", "pipe"],
  });
  unmountAfter(t, directory);
  defer(t, () => server.kill("SIGCONT"));
  let log = "";
  server.stderr.on("data", (text) => {
    log += text;
  });
  await until(() => /"mounted"/.test(log) || server.exitCode !== null);
  assert.equal(server.exitCode, null, log);
  return { directory, server, log: () => log };
}

/** Writes files and prints the number of each once it is fsynced, amid work that is not. */
const LOAD = `
  import fs from "node:fs";
  import { noise } from ${JSON.stringify(new URL("./test.js", import.meta.url))};
  for (let index = 1; ; index++) {
    fs.writeFileSync("churn", noise(400_000, index));
    fs.renameSync("churn", "churn-" + (index % 3));
    fs.writeFileSync("kept-" + index, noise((index * 7919) % 150_000, index), { flush: true });
    fs.writeSync(1, index + "\\n");
  }`;

/** Resolves once the first file is fsynced. `verify` waits for the load to end, and counts them. */
export async function startLoad(t, cwd) {
  const load = start(t, process.execPath, ["--input-type=module", "-e", LOAD], {
    cwd,
    stdio: ["ignore", "pipe", "ignore"],
  });
  const said = load.stdout.toArray();
  await once(load.stdout, "readable");
  const verify = async (directory) => {
    const indexes = (await said).join("").split("\n").filter(Boolean).map(Number);
    for (const index of indexes) {
      const kept = fs.readFileSync(join(directory, `kept-${index}`));
      assert.ok(kept.equals(noise((index * 7919) % 150_000, index)), `file ${index}`);
    }
    return indexes.length;
  };
  return { ended: load.ended, verify };
}

/** Two names for one formatted store, each as a machine of its own has it. */
export async function killAndTakeOver(t, one, other) {
  const first = await serve(t, one);
  const load = await startLoad(t, first.directory);
  const refusal = await pintosfsLater("mount", other, scratch(t));
  const holder = `host "${hostname()}", process ${first.server.pid}, since 20`;
  assertRefused(refusal, /is in use by host/);
  assert.ok(refusal.stderr.includes(holder), refusal.stderr);
  first.server.kill("SIGKILL");
  await load.ended;

  const second = await serve(t, other);
  assert.match(second.log(), /which does not answer; taking over/);
  const count = await load.verify(second.directory);
  assert.ok(count > 0);
  t.diagnostic(`${count} fsynced files were read back`);
  await succeeds("umount", second.directory);
  assert.match(await succeeds("fsck", one), /: clean/);
}

export async function pauseAndTakeOver(t, one, other) {
  const first = await serve(t, one);
  const load = await startLoad(t, first.directory);
  await sleep(200);
  first.server.kill("SIGSTOP");
  const second = await serve(t, other);
  fs.writeFileSync(join(second.directory, "second"), "mine");
  await succeeds("umount", second.directory);
  const hash = () => run("dd", [`if=${other}`, "iflag=direct", "bs=1M"], { encoding: "buffer" });
  const before = hashOf(hash());

  first.server.kill("SIGCONT");
  await load.ended;
  await until(() => /has been taken over/.test(first.log()));
  assertRefused(await pintosfsLater("umount", first.directory), /latest changes are lost/);
  assert.equal(hashOf(hash()), before);
  const third = await serve(t, one);
  assert.ok((await load.verify(third.directory)) > 0);
  assert.equal(fs.readFileSync(join(third.directory, "second"), "utf8"), "mine");
}
