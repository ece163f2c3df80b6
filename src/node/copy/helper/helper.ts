/**
 * A second thread for the host's side of a large copy, whose system calls take longer than all that
 * the volume does. Only the commands use one, since it needs a script of its own, which a program
 * that bundles the library would lack.
 */
import { availableParallelism } from "node:os";
import {
  MessageChannel,
  type MessagePort,
  receiveMessageOnPort,
  Worker,
} from "node:worker_threads";
import type { ErrnoName } from "../../../device/errors.js";
import { Ring } from "./ring.js";

/** Starting a thread takes as long as copying a few hundred files. */
export const FILES_BEFORE_HELP = 200;

export interface Failure {
  /** Of the parcel. */
  number: number;
  code: ErrnoName;
  reason: string;
}

export interface Orders {
  memory: SharedArrayBuffer;
  failures: MessagePort;
  /** The tree to read. Without one, the thread writes what it is given. */
  top: Uint8Array | undefined;
}

export class Helper {
  readonly ring = new Ring();
  hasEnded = false;
  private readonly channel = new MessageChannel();

  private constructor(script: string, top: Buffer | undefined) {
    const failures = this.channel.port2;
    const workerData: Orders = { memory: this.ring.memory, failures, top };
    new Worker(script, { workerData, transferList: [failures], execArgv: [] })
      .on("error", () => {})
      .on("exit", () => {
        this.hasEnded = true;
      })
      .unref();
  }

  /** None if it would have no processor of its own, or if the host allows no further thread. */
  static start(script: string | undefined, top?: Buffer): Helper | undefined {
    if (!script || availableParallelism() < 2) return undefined;
    try {
      return new Helper(script, top);
    } catch {
      return undefined;
    }
  }

  nextFailure(): Failure | undefined {
    return receiveMessageOnPort(this.channel.port1)?.message;
  }
}
