import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { after, attempt, ensuring, repeat } from "../../dist/cache/soon.js";
import { test } from "../support/test.js";

const failure = new Error("planted");
const fail = () => {
  throw failure;
};
const now = (work) => work();
const later = (work) => nextTurn().then(work);

test("a chain of values that are there makes no promise", () => {
  const twice = (value) => 2 * value;
  const cleanUp = () => "ignored";
  let steps = 0;
  assert.deepEqual(
    [
      after(1, twice),
      attempt(() => 2, twice, fail),
      attempt(fail, twice, (error) => error),
      ensuring(() => 3, cleanUp),
      repeat(() => ++steps < 100_000),
      steps,
    ],
    [2, 4, failure, 3, undefined, 100_000],
  );
});

for (const timing of [now, later]) {
  test(`attempt recovers from its work, but not from what follows (${timing.name})`, async () => {
    const recover = () => "recovered";
    assert.equal(await attempt(() => timing(fail), fail, recover), "recovered");
    await assert.rejects(async () => attempt(() => timing(() => 1), fail, recover), failure);
  });

  for (const cleaning of [now, later]) {
    test(`ensuring cleans up once, and last (${timing.name}, ${cleaning.name})`, async () => {
      const events = [];
      const run = async (work) =>
        ensuring(
          () => timing(() => events.push("work") && work()),
          () => cleaning(() => events.push("clean")),
        );
      assert.equal(await run(() => "result"), "result");
      assert.deepEqual(events.splice(0), ["work", "clean"]);
      await assert.rejects(run(fail), failure);
      assert.deepEqual(events, ["work", "clean"]);
    });
  }
}

test("repeat goes on across waits, and stops at a failure", async () => {
  let steps = 0;
  const step = (last) => () => (steps % 3 ? now : later)(() => ++steps % 10 > 0 || last());
  await repeat(step(() => false));
  assert.equal(steps, 10);
  await assert.rejects(repeat(step(fail)), failure);
  assert.equal(steps, 20);
});
