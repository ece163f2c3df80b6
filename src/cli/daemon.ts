/**
 * The background process of a mount. It tells its parent, in one line on its standard output,
 * either that the mount works (an empty line) or why it does not.
 */
import { writeSync } from "node:fs";
import { describeFailure } from "./output.js";
import { serve } from "./serve.js";

function tellParent(line: string): void {
  try {
    writeSync(1, `${line}\n`);
  } catch {
    // The parent has gone. A later failure is in the log.
  }
}

const [image, directory, flags] = process.argv.slice(2);
serve(image!, directory!, JSON.parse(flags!), () => tellParent("")).then(
  () => process.exit(0),
  (error) => {
    tellParent(describeFailure(error));
    process.exit(1);
  },
);
