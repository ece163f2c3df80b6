/** Node as the platform of the calls in the shape of `node:fs`. */
import fs from "node:fs";
import { fileURLToPath } from "node:url";
import { inspect } from "node:util";
import { showValuesWith } from "../api/fs/arguments.js";
import type { Platform } from "../api/fs/platform.js";
import { backslashSeparates } from "../host/platform.js";

showValuesWith(inspect);

export const NODE_PLATFORM: Platform = {
  constants: fs.constants,
  Stats: fs.Stats,
  Dirent: fs.Dirent as Platform["Dirent"],
  // A volume has no drive letters.
  pathOfUrl: (url) => fileURLToPath(url, { windows: false }),
  backslashSeparates,
};
