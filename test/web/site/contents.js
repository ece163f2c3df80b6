/** The bytes of the file with this number, which the browser writes and the test expects. */
export const contentsOf = (index) =>
  new Uint8Array(1 + ((index * 7919 + 30_000) % 60_000)).map(
    (_, at) => at * 31 + (at >> 8) + index,
  );
