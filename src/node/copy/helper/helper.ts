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
import { type Thread, yieldToEventLoop } from "../../../threads/thread.js";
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

/**
 * The thread ends when its ring is closed, and keeps the process alive until then. Node would abort
 * if it had to stop the thread while that loads native code.
 */
export class Helper {
  readonly ring = new Ring();
  hasEnded = false;
  private readonly channel = new MessageChannel();

  private constructor(script: string, top: Buffer | undefined, progress: number) {
    this.ring.progress = progress;
    const failures = this.channel.port2;
    const workerData: Orders = { memory: this.ring.memory, failures, top };
    new Worker(script, { workerData, transferList: [failures], execArgv: [] })
      .on("error", () => {})
      .on("exit", () => {
        this.hasEnded = true;
      });
  }

  /** None if it would have no processor of its own, or if the host allows no further thread. */
  static start(script: string | undefined, top?: Buffer, progress = 0): Helper | undefined {
    if (!script || availableParallelism() < 2) return undefined;
    try {
      return new Helper(script, top, progress);
    } catch {
      return undefined;
    }
  }

  *waitBriefly(): Thread<void> {
    this.ring.pause();
    yield* yieldToEventLoop();
  }

  nextFailure(): Failure | undefined {
    return receiveMessageOnPort(this.channel.port1)?.message;
  }
}
