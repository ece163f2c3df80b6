/**
 * Finds the orders in which a history's calls, made one at a time, give the results that they had.
 */
import { apply, keyOf, treeOf } from "./model.js";

/** The result of a call that the device's failure may have caught at any point. */
export const UNKNOWN = "may or may not have happened";

/**
 * Returns a map from each tree that some such order passes through to the sets of calls, as bits,
 * that lead there. It is empty if there is no order that ends in `finalTree`.
 */
export function serialOrders(initial, records, finalTree) {
  const all = (1n << BigInt(records.length)) - 1n;
  const earlier = records.map((record) =>
    bitsOf(records, (other) => other.ended < record.started || other === record.follows),
  );
  const known = new Map();
  const passed = new Map();

  function leadsToEnd(done, state) {
    const key = `${done} ${keyOf(state)}`;
    if (known.has(key)) return known.get(key);
    let leads = done === all && (finalTree === undefined || finalTree === treeOf(state));
    for (const [index, { call, result }] of records.entries()) {
      const bit = 1n << BigInt(index);
      if (done & bit || earlier[index] & ~done) continue;
      const outcome = apply(state, call);
      if (result === UNKNOWN) leads = leadsToEnd(done | bit, state) || leads;
      if (result === UNKNOWN || result === outcome.result) {
        leads = leadsToEnd(done | bit, outcome.state) || leads;
      }
    }
    known.set(key, leads);
    const tree = leads && treeOf(state);
    if (leads) passed.set(tree, [...(passed.get(tree) ?? []), done]);
    return leads;
  }

  leadsToEnd(0n, initial);
  return passed;
}

export function bitsOf(records, matches) {
  return records.reduce(
    (bits, record, at) => (matches(record) ? bits | (1n << BigInt(at)) : bits),
    0n,
  );
}
