/**
 * The background process of a mount. It reads its arguments from standard input, and answers with
 * lines of JSON: any notices, and then whether the mount works.
 */

import { describeFailure } from "../encoding/printable.js";
import { fs } from "../host/fs.js";
import { replaceDescriptor } from "../host/linux/descriptors.js";
import { closeInheritedDescriptors, leaveSession } from "../host/linux/process.js";
import type { DaemonMessage } from "./launch.js";
import { serve } from "./serve.js";

const [INPUT, OUTPUT, NULL_DEVICE] = [0, 1, 2];

function tellParent(message: DaemonMessage): void {
  try {
    fs.writeSync(OUTPUT, `${JSON.stringify(message)}\n`);
  } catch {
    // The parent has gone. A later failure is in the log.
  }
}

const args = fs.readFileSync(INPUT, "utf8");
if (args === "") process.exit(0);
serve(JSON.parse(args), {
  onWait: (notice) => tellParent({ notice }),
  onOpen() {
    closeInheritedDescriptors();
    process.umask(0);
  },
  onReady() {
    // No sooner: autofs lets only its own process group reach a mount point that is being served,
    // and Ctrl-C should end a mount that is still waiting for its image.
    leaveSession();
    replaceDescriptor(INPUT, NULL_DEVICE);
    tellParent({});
    replaceDescriptor(OUTPUT, NULL_DEVICE);
  },
}).then(
  () => process.exit(0),
  (error) => {
    tellParent({ failure: describeFailure(error) });
    process.exit(1);
  },
);
