/**
 * Positions in a listing, as programs see them. The key of an entry has 48 bits, but a 32-bit
 * program takes 31, and the kernel serves all programs from one cached listing.
 *
 * So the keys are cut into spans, and the position after an entry is the start of the next span.
 * Where the next entry shares the span, which is rare, the position stands for the exact key, and
 * is remembered until the unmount.
 */
import { KEY } from "../../format/directory-node.js";

/** Up to here a position is a key: the start, and what follows `.` and `..`. */
const LAST_PLAIN = KEY.dotDot + 1;
const FIRST_EXACT = 2 ** 30;
/** Leaves a few thousand numbers spare, in each half of the 31 bits. */
const SPAN = KEY.end / FIRST_EXACT + 1;

const spanOf = (key: number) => Math.floor(key / SPAN);

export class Positions {
  private readonly exact = new Map<number, number>();

  /** The position between an entry and the next one, if there is one. */
  between(key: number, nextKey = Number.POSITIVE_INFINITY): number {
    if (key < LAST_PLAIN) return key + 1;
    if (spanOf(key) !== spanOf(nextKey)) return LAST_PLAIN + spanOf(key) + 1;
    let position = FIRST_EXACT + spanOf(key);
    while ((this.exact.get(position) ?? key + 1) !== key + 1) position++;
    this.exact.set(position, key + 1);
    return position;
  }

  /** Where a listing goes on. An exact position of an earlier mount goes back to its span. */
  keyAt(position: number): number {
    if (position <= LAST_PLAIN) return position;
    if (position < FIRST_EXACT) return (position - LAST_PLAIN) * SPAN;
    return this.exact.get(position) ?? Math.max(LAST_PLAIN, (position - FIRST_EXACT) * SPAN);
  }
}
