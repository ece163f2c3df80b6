/** Moments, to the nanosecond. */

export interface Time {
  /** Seconds since 1970, negative before it. */
  sec: number;
  /** Nanoseconds after that second, 0 to 999,999,999. */
  nsec: number;
}

export function timeFromMs(ms: number): Time {
  const sec = Math.floor(ms / 1000);
  return { sec, nsec: Math.min(999_999_999, Math.round((ms - sec * 1000) * 1000) * 1000) };
}

export function timeInMs({ sec, nsec }: Time): number {
  return sec * 1000 + nsec / 1e6;
}

export function compareTimes(a: Time, b: Time): number {
  return a.sec - b.sec || a.nsec - b.nsec;
}
