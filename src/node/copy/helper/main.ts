/** The script of the helper's thread. It writes what it finds in the ring, until that is closed. */
import { workerData } from "node:worker_threads";
import { errnoOf, reasonOf } from "../../../device/errors.js";
import { Scheduler, type Thread } from "../../../threads/thread.js";
import { HostTree } from "../host-tree.js";
import { splitPath } from "../tree.js";
import type { Failure, Orders } from "./helper.js";
import { type Parcel, Ring } from "./ring.js";

const { memory, failures }: Orders = workerData;
const [ring, tree] = [new Ring(memory), new HostTree()];

function* deliver({ isInborn, path, metadata, contents }: Parcel): Thread<void> {
  try {
    if (contents) yield* tree.writeShort({ path }, metadata, contents, isInborn);
    else yield* tree.setMetadata({ path }, metadata, []);
  } catch (error) {
    const code = errnoOf(error) ?? "EIO";
    const name = contents && splitPath(path).name.toString("latin1");
    const failure: Failure = { number: ring.next, name, code, reason: reasonOf(error) };
    failures.postMessage(failure);
  }
  ring.drop();
}

function* deliverAll(): Thread<void> {
  ring.open();
  while (!ring.isClosed) {
    const parcel = ring.peek();
    if (parcel) yield* deliver(parcel);
    else ring.pause();
  }
}

new Scheduler().runNow({ name: "help" }, deliverAll());
