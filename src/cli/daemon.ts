/**
 * The background process of a mount. It reads its order from standard input, and answers in one
 * line: empty if the mount works, or else why it does not.
 */
import { fs } from "../os/fs.js";
import { describeFailure } from "./output.js";
import { serve } from "./serve.js";

function tellParent(line: string): void {
  try {
    fs.writeSync(1, `${line}\n`);
  } catch {
    // The parent has gone. A later failure is in the log.
  }
}

const order = fs.readFileSync(0, "utf8");
if (order === "") process.exit(0);
serve(JSON.parse(order), () => tellParent("")).then(
  () => process.exit(0),
  (error) => {
    tellParent(describeFailure(error));
    process.exit(1);
  },
);
