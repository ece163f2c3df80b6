import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Lock } from "../../dist/threads/synch.js";
import { awaiting, Scheduler } from "../../dist/threads/thread.js";
import { randomFor, SCALE, test } from "../support/test.js";

const [SHARED, ALONE] = [true, false];
const WORK = { name: "work" };

function* holding(lock, isShared, work) {
  yield* lock.acquire(isShared);
  try {
    const result = work();
    return result instanceof Promise ? yield* awaiting(result) : result;
  } finally {
    lock.release();
  }
}

test("a free lock is taken and given back at once, even by work that fails", () => {
  const scheduler = new Scheduler();
  const lock = new Lock(scheduler, "a lock");
  const hold = (work) => scheduler.runNow(WORK, holding(lock, ALONE, work));
  assert.equal(
    hold(() => lock.isFree),
    false,
  );
  assert.throws(() => hold(() => assert.fail("planted")), /planted/);
  assert.ok(lock.isFree);
});

test("readers share a lock, a writer is alone, and all enter in order of arrival", async (t) => {
  const random = randomFor(t);
  const scheduler = new Scheduler();
  const lock = new Lock(scheduler, "a lock");
  const inside = { [SHARED]: 0, [ALONE]: 0 };
  const entered = [];
  const tasks = [];
  let mostReaders = 0;
  const linger = async (shares, turns) => {
    inside[shares]++;
    mostReaders = Math.max(mostReaders, inside[SHARED]);
    for (let turn = 0; turn < turns; turn++) await nextTurn();
    inside[shares]--;
  };
  for (let index = 0; index < 2000 * SCALE; index++) {
    const shares = random.below(4) ? SHARED : ALONE;
    const turns = random.below(3);
    const work = () => {
      assert.equal(inside[ALONE], 0);
      if (shares === ALONE) assert.equal(inside[SHARED], 0);
      entered.push(index);
      return turns > 0 ? linger(shares, turns) : undefined;
    };
    tasks.push(scheduler.run(WORK, holding(lock, shares, work)));
    for (let pause = random.pick([0, 0, 1, 3]); pause > 0; pause--) await nextTurn();
  }
  await Promise.all(tasks);
  assert.deepEqual(entered, [...tasks.keys()]);
  assert.ok(mostReaders > 1 && lock.isFree);
});
