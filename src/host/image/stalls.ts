/**
 * Tells a slow store, whose writes must not hold up the process, from a busy machine.
 *
 * A busy machine stalls a write now and then on any store. So one stall starts only a short spell
 * of caution, and it takes a second to start a long one. Times are in milliseconds.
 */

const STALL_MS = 10;
const SHORT_SPELL_MS = 100;
const LONG_SPELL_MS = 5000;

export class Stalls {
  private lastAt = Number.NEGATIVE_INFINITY;
  private spellEndsAt = 0;

  areLikelyAt(now: number): boolean {
    return now < this.spellEndsAt;
  }

  noteWrite(began: number, ended: number): void {
    if (ended - began <= STALL_MS) return;
    const isRepeat = began - this.lastAt < LONG_SPELL_MS;
    this.spellEndsAt = ended + (isRepeat ? LONG_SPELL_MS : SHORT_SPELL_MS);
    this.lastAt = ended;
  }
}
