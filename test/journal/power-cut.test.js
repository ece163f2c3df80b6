import assert from "node:assert/strict";
import fc from "fast-check";
import { RECORD_MAGIC } from "../../dist/format/log-record.js";
import { powerCuts } from "../support/devices.js";
import { linesOf, Model, operationsArbitrary, overwritten, perform } from "../support/model.js";
import { noise, randomFor, SCALE, SEED, test, testEachProfile } from "../support/test.js";
import { assertClean, closeAndCheck, formatted, newVolume, open } from "../support/volumes.js";

const STATES_FOR_EACH_PROFILE = 2600;
const BLOCK_SIZE = { standard: 4096, pintos: 512 };

/** A long write is several steps, so a commit may catch it after any whole block. */
function statesWithin(model, { kind, from, offset, size, seed }, blockSize) {
  if (kind !== "write") return [];
  const node = model.nodes.get(from);
  const bytes = noise(size, seed);
  const states = [];
  for (let length = blockSize - (offset % blockSize); length < size; length += blockSize) {
    states.push(
      model.lines({ node, data: overwritten(node.data, offset, bytes.subarray(0, length)) }),
    );
  }
  return states;
}

/** Runs random operations, and notes for each the states it passes and the writes it spans. */
async function record(profile, seed) {
  const blockSize = BLOCK_SIZE[profile];
  const farBlocks = profile === "pintos" ? 900 : 40;
  const [operations] = fc.sample(
    operationsArbitrary({ blockSize, farBlocks, maxBlocks: 90, length: 70 }),
    { seed, numRuns: 1 },
  );
  const device = await formatted(profile, 1800 * blockSize);
  const before = device.fork();
  device.events = [];
  const opened = await open(device, {
    accessTimes: false,
    cacheSize: (seed % 2 ? 16 : 64) * blockSize,
  });
  const model = new Model();
  const steps = [{ began: 0, ended: 0, isSync: true, states: [model.lines()] }];
  const held = [];
  for (const operation of operations) {
    const bound = model.bind(operation);
    if (!bound) continue;
    const began = device.events.length;
    const states = statesWithin(model, bound, blockSize);
    assert.equal(await perform(opened.fs, bound, held), model.apply(bound));
    steps.push({
      began,
      ended: device.events.length,
      isSync: bound.kind === "sync",
      states: [...states, model.lines()],
    });
  }
  await opened.fs.close();
  return { before, events: device.events, steps };
}

async function checkCrash(device, allowed, context) {
  await assertClean(device, context);
  const recovered = await open(device, { accessTimes: false });
  assert.ok(
    allowed.includes(await linesOf(recovered.fs)),
    `not the state of an allowed commit ${context}`,
  );
  await closeAndCheck(recovered);
}

/** Returns how many crash states it checked. `mutate` may change the recording first. */
async function crashEverywhere(profile, seed, mutate = (events) => events) {
  const { before, events, steps } = await record(profile, seed);
  const random = randomFor(undefined, seed);
  const cutsAt = (moment) => (events[moment + 1] === "flush" ? 3 : 1);
  let count = 0;
  for await (const { device, moment } of powerCuts(before, mutate(events), random, cutsAt)) {
    const oldest = steps.findLastIndex((step) => step.isSync && step.ended <= moment + 1);
    const allowed = steps
      .slice(oldest)
      .filter((step) => step.began <= moment + 1)
      .flatMap((step) => step.states);
    const context = `(seed ${seed}, event ${moment})`;
    const crashed = ++count % 40 === 0 && device.fork();
    device.events = [];
    await checkCrash(device, allowed, context);
    if (!crashed) continue;
    for await (const again of powerCuts(crashed, device.events, random, () =>
      Number(random.below(4) === 0),
    )) {
      await checkCrash(again.device, allowed, `${context}, cut again during recovery`);
      count++;
    }
  }
  return count;
}

testEachProfile(
  "after any power cut the volume is clean, at a commit since the last fsync",
  async (t, profile) => {
    let states = 0;
    for (let seed = SEED * 1000; states < STATES_FOR_EACH_PROFILE * SCALE; seed++)
      states += await crashEverywhere(profile, seed);
    t.diagnostic(`seed ${SEED}, ${states} crash states`);
  },
);

test("that test fails once the flush before the commit record is removed", async () => {
  const isRecord = (event) => event?.data?.readUInt32LE(0) === RECORD_MAGIC;
  const nothing = { position: 0, data: Buffer.alloc(0) };
  const withoutThatFlush = (events) =>
    events.map((event, at) =>
      event === "flush" && isRecord(events[at + 1]) && !isRecord(events[at - 1]) ? nothing : event,
    );
  const run = async () => {
    for (let seed = 1; seed <= 5; seed++) await crashEverywhere("pintos", seed, withoutThatFlush);
  };
  await assert.rejects(run, /fsck found problems|not the state of an allowed commit/);
});

testEachProfile(
  "a kill, a mount and then a power cut leave one commit or the other",
  async (t, profile) => {
    const { fs, device } = await newVolume(profile);
    const names = ["/a", "/b", "/c"];
    for (const name of names) await fs.writeFile(name, "old");
    await fs.close();
    const before = device.fork();
    device.events = [];
    const killed = await open(device);
    for (const name of names) await killed.fs.writeFile(name, "new");
    // The commit record is written, and the process dies before the host has flushed it.
    const flush = device.hold(({ kind }) => kind === "flush");
    void killed.fs.sync();
    await flush.arrived;
    device.before = undefined;
    assert.equal(await (await open(device)).fs.readFile("/a", "utf8"), "new");

    for (const { device: cut, moment } of powerCuts(
      before,
      device.events,
      randomFor(t),
      () => 20,
    )) {
      await assertClean(cut, `at ${moment}`);
      const after = await open(cut);
      const texts = await Promise.all(names.map((name) => after.fs.readFile(name, "utf8")));
      assert.match(texts.join(), /^(old,old,old|new,new,new)$/, `at ${moment}`);
    }
  },
);
