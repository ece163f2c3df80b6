/** One of the four processes that work at once. It starts when it is told to. */
import { join } from "node:path";
import { MIB, readAt, SmallFiles, steps, writeAt } from "./io.js";

const directory = process.argv[2]!;
const small = new SmallFiles(directory, 1000);
const large = join(directory, "large");

process.once("message", () => {
  small.create();
  writeAt(large, "w", steps(32 * MIB, MIB), MIB);
  small.read();
  readAt(large, steps(32 * MIB, MIB), MIB);
  small.unlink();
  process.send!("done", () => process.disconnect());
});
process.send!("ready");
