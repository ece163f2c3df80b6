/**
 * A second thread for a large copy to the host, whose system calls take longer than all that the
 * volume does. The thread ends when its ring is closed, and keeps the process alive until then.
 * Node would abort if it had to stop the thread while that loads native code.
 */

import { availableParallelism } from "node:os";
import {
  MessageChannel,
  type MessagePort,
  receiveMessageOnPort,
  Worker,
} from "node:worker_threads";
import { type ErrnoName, FsError } from "../../../device/errors.js";
import { packagePath } from "../../../host/package-file.js";
import { system } from "../../../host/platform.js";
import { type Thread, yieldToEventLoop } from "../../../threads/thread.js";
import type { LateListener } from "../tree.js";
import { type Parcel, Ring } from "./ring.js";

const SCRIPT = "dist/node/copy/helper/main.cjs";
/** Files leave this much of the ring to directories, which cannot go another way. */
const SPARE_BYTES = 1024 * 1024;
/** Failures are looked for after so many parcels. */
const PARCELS_PER_LOOK = 64;

export interface Failure {
  /** Of the parcel. */
  number: number;
  /** Of the file, unless the parcel was for a directory. */
  name: string | undefined;
  code: ErrnoName;
  reason: string;
}

export interface Orders {
  memory: SharedArrayBuffer;
  failures: MessagePort;
}

export class Helper {
  private readonly ring = new Ring();
  private readonly channel = new MessageChannel();
  /** For each parcel whose fate is not known yet, by its number, who hears of its failure. */
  private readonly listeners = new Map<number, LateListener>();
  private count = 0;
  private hasEnded = false;

  private constructor() {
    const failures = this.channel.port2;
    const workerData: Orders = { memory: this.ring.memory, failures };
    new Worker(packagePath(SCRIPT), { workerData, transferList: [failures], execArgv: [] })
      .on("error", () => {})
      .on("exit", () => {
        this.hasEnded = true;
      });
  }

  /** None if it would have no processor of its own, or if the host allows no further thread. */
  static start(): Helper | undefined {
    try {
      return availableParallelism() > 1 && system.hasRoomForThread?.() ? new Helper() : undefined;
    } catch {
      return undefined;
    }
  }

  get isReady(): boolean {
    return this.ring.next > 0 && !this.hasEnded;
  }

  /** Returns false if the thread cannot take it now. */
  hand(parcel: Parcel, onFailure: LateListener): boolean {
    if (!this.isReady || !this.ring.tryPut(parcel, parcel.contents ? SPARE_BYTES : 0)) return false;
    this.listeners.set(++this.count, onFailure);
    if (this.count % PARCELS_PER_LOOK === 0) this.reportFailures();
    return true;
  }

  /** Returns when the thread has done all that it was given. */
  *catchUp(): Thread<void> {
    const { ring, listeners } = this;
    while (!ring.isEmpty && !this.hasEnded) {
      ring.pause();
      yield* yieldToEventLoop();
    }
    this.reportFailures();
    for (const listener of new Set(listeners.values()))
      listener(new FsError("EIO", "the thread that was to finish it has ended"));
    listeners.clear();
  }

  *close(): Thread<void> {
    try {
      yield* this.catchUp();
    } finally {
      this.ring.close();
    }
  }

  private reportFailures(): void {
    const { ring, listeners, channel } = this;
    const { next } = ring;
    for (
      let got = receiveMessageOnPort(channel.port1);
      got;
      got = receiveMessageOnPort(channel.port1)
    ) {
      const { number, name, code, reason }: Failure = got.message;
      listeners.get(number)!(new FsError(code, reason), name);
    }
    for (const number of listeners.keys()) {
      if (number >= next) return;
      listeners.delete(number);
    }
  }
}
