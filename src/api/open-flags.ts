/** The flags of open(2) that an `OpenFile` knows, with the values that Linux has on x86. */
export const OPEN_FLAGS = {
  O_RDONLY: 0,
  O_WRONLY: 0o1,
  O_RDWR: 0o2,
  O_CREAT: 0o100,
  O_EXCL: 0o200,
  O_TRUNC: 0o1000,
  O_APPEND: 0o2000,
  O_DSYNC: 0o10000,
  O_DIRECTORY: 0o200000,
  O_NOFOLLOW: 0o400000,
  O_SYNC: 0o4010000,
};
const FLAGS_BY_NAME = Object.entries(OPEN_FLAGS);

/** Translates flags that were made from a platform's own constants. */
export function flagsFrom(constants: Partial<Record<string, number>>, given: number): number {
  let flags = 0;
  for (const [name, ours] of FLAGS_BY_NAME) if (given & (constants[name] ?? 0)) flags |= ours;
  return flags;
}
