/**
 * `pintosfs mount`. In the background case this process only waits, so it loads next to nothing.
 */

import { Daemon } from "../daemon/launch.js";
import { FsError } from "../device/errors.js";
import type { MountOrder } from "../fuse/options.js";
import { complain, warn } from "./output.js";

export async function mount(order: MountOrder, daemon: Daemon | undefined): Promise<void> {
  if (order.flags.foreground)
    await (await import("../daemon/serve.js")).serve(order).catch(complain);
  else {
    const failure = await (daemon ?? new Daemon([order.image, order.directory])).serve(order, warn);
    if (failure) throw new FsError("EIO", failure);
  }
  // The background process, or the threads of fuse-native, would keep this one alive.
  process.exit();
}
