/** The script of a helper's thread. */
import { workerData } from "node:worker_threads";
import { Scheduler } from "../../../threads/thread.js";
import type { Orders } from "./helper.js";
import { readAhead } from "./reading.js";
import { Ring } from "./ring.js";
import { writeBehind } from "./writing.js";

const { memory, failures, top }: Orders = workerData;
const ring = new Ring(memory);
new Scheduler().runNow(
  { name: "help" },
  top
    ? readAhead(ring, Buffer.from(top))
    : writeBehind(ring, (failure) => failures.postMessage(failure)),
);
