/** When short writes go to the thread pool. The times are made up. */
import assert from "node:assert/strict";
import { Stalls } from "../../dist/host/image/stalls.js";
import { test } from "../support/test.js";

test("a stall now and then is soon forgotten", () => {
  const stalls = new Stalls();
  for (const began of [0, 6000, 12_000]) {
    stalls.noteWrite(began, began + 20);
    assert.ok(stalls.areLikelyAt(began + 21));
    stalls.noteWrite(began + 21, began + 22);
    assert.ok(!stalls.areLikelyAt(began + 200));
  }
});

test("a store that stays slow holds the process up twice at most", () => {
  for (const pause of [0, 500, 4000]) {
    const stalls = new Stalls();
    let inPlace = 0;
    for (let now = 0; now < 60_000; now += 100 + pause) {
      if (!stalls.areLikelyAt(now)) inPlace++;
      stalls.noteWrite(now, now + 100);
    }
    assert.equal(inPlace, pause === 0 ? 1 : 2);
  }
});
