/**
 * Keeps whoever opens an image from reading a state older than the mount's.
 *
 * umount(8) returns without a word to a plain FUSE mount. So while there is something to commit we
 * hold a lease: the kernel then makes an opener wait, and sends us SIGIO. At other times we hold
 * none, because tar and gzip do not wait for a lease but fail.
 */

import { monotonicNow } from "../../threads/timers.js";
import { setLease } from "../linux/locks.js";

const RETRY_MS = 5;

export class OpenDelay {
  private isHeld = false;
  private isKept = false;
  private retryAt = 0;

  constructor(private readonly fd: number) {}

  beforeStep(): void {
    if (this.isHeld || monotonicNow() < this.retryAt) return;
    this.isHeld = setLease(this.fd, true);
    if (!this.isHeld) this.retryAt = monotonicNow() + RETRY_MS;
  }

  afterCommit(): void {
    if (!this.isHeld || this.isKept) return;
    setLease(this.fd, false);
    this.isHeld = false;
  }

  /** From now on, a lease lasts until the image is closed. */
  keep(): void {
    this.isKept = true;
  }

  /** Whether nobody else has the image open, or can open it now. */
  take(): boolean {
    this.isHeld ||= setLease(this.fd, true);
    return this.isHeld;
  }
}
