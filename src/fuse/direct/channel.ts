/**
 * The loop that reads requests from /dev/fuse and writes replies.
 *
 * Requests are served concurrently. Waking a sleeping process costs more than most requests do, so
 * after each the loop keeps asking for a short while before it sleeps. An idle mount uses no CPU.
 */

import { constants } from "node:os";
import { Mutex } from "async-mutex";
import { transferBuffer } from "../../device/device.js";
import { errnoOf } from "../../device/errors.js";
import { copyOf, type ValueOf } from "../../encoding/struct.js";
import { fs } from "../../host/fs.js";
import {
  readOrErrno,
  watchReadable,
  writeOrErrno,
  writevOrErrno,
} from "../../host/linux/descriptors.js";
import { cString } from "../../host/linux/libc.js";
import { isReadable, setNonBlocking } from "../../host/linux/mount.js";
import { yieldCpu } from "../../host/linux/process.js";
import { awaiting, type Scheduler, type Thread } from "../../threads/thread.js";
import { errnoFor, type Log } from "../boundary.js";
import {
  InHeader,
  InvalidateEntry,
  InvalidateInode,
  MAX_TRANSFER,
  NOTIFY_INVALIDATE_ENTRY,
  NOTIFY_INVALIDATE_INODE,
  OPCODE,
  OutHeader,
  TransferIn,
  WRITE_FLAG,
} from "./protocol.js";

export interface Request extends ValueOf<typeof InHeader> {
  name: string;
  /** The name of the entry that it concerns, once its handler has read that. */
  path: Buffer | undefined;
  body: Buffer;
  /** A large buffer that the request holds until it has been answered. */
  borrowed: Buffer | undefined;
  isAnswered: boolean;
}

/** A body, nothing for a bare success, an errno, or "silent" for a request that takes no reply. */
export type Reply = Buffer | undefined | number | "silent";
export type Handler = (request: Request) => Thread<Reply> | Thread<void>;
export type Handlers = Partial<Record<keyof typeof OPCODE, Handler>>;

const SPIN_MS = 0.25;
/** How often to ask again before giving the event loop a turn: about a tenth of a millisecond. */
const QUICK_TRIES = 127;
/** The caller may be waiting for this very CPU. So may V8's compiler, which keeps it for long. */
const TRIES_FOR_A_YIELD = 32;
/** How many requests may be served before the event loop gets a turn, if none is waiting. */
const LONGEST_STREAK = 32;
const BUFFER_SIZE = MAX_TRANSFER + 4096;
/**
 * More than the kernel sends at once for read-ahead, or dropped buffers would pile up as garbage.
 */
const MAX_SPARE_BUFFERS = 24;
/** A request up to this long is copied out, so that it does not tie up a large buffer. */
const SHORT_REQUEST = 1024;
const SHORT_REPLY = 8192;
/** A file that keeps losing pages is logged this often. */
const LOSS_REPORT_MS = 1000;
const { EAGAIN, EINTR, ENOENT, ENOSYS } = constants.errno;
const OPCODE_NAMES: string[] = [];
for (const [name, opcode] of Object.entries(OPCODE)) OPCODE_NAMES[opcode] = name;

const isWriteBack = ({ opcode, body }: Request) =>
  opcode === OPCODE.write && (TransferIn.read(body, 0).flags & WRITE_FLAG.fromPageCache) !== 0;

export function newRequest(
  { opcode, unique, node, uid, gid, pid }: ValueOf<typeof InHeader>,
  body: Buffer,
  borrowed: Buffer | undefined,
): Request {
  const name = OPCODE_NAMES[opcode] ?? `opcode ${opcode}`;
  const path = undefined;
  return { name, path, opcode, unique, node, uid, gid, pid, body, borrowed, isAnswered: false };
}

export class Channel {
  /** Resolves when the kernel has let go, or `close` was called, and every request is answered. */
  readonly ended: Promise<void>;
  /** How many requests it has answered. */
  answered = 0;
  private readonly handlers: (Handler | undefined)[] = [];
  private readonly spareBuffers: Buffer[] = [];
  private readonly outgoing = Buffer.alloc(SHORT_REPLY);
  /**
   * A notice that waits for us takes a thread of the pool, and our I/O needs the others. One about
   * a name may wait for a request that sends one about pages, so each kind has its own queue.
   */
  private readonly notifying = { pages: new Mutex(), names: new Mutex() };
  private readonly watcher: ReturnType<typeof watchReadable>;
  private resolveEnded!: () => void;
  private isOpen = true;
  private isClosing = false;
  private unanswered = 0;
  private streak = 0;
  private hasAnswered = false;
  private lastActive = 0;
  private lastLoss = { node: 0, at: 0 };

  constructor(
    private readonly fd: number,
    private readonly scheduler: Scheduler,
    private readonly log: Log,
  ) {
    setNonBlocking(fd);
    this.watcher = watchReadable(fd, this.pump);
    this.ended = new Promise((resolve) => {
      this.resolveEnded = resolve;
    });
  }

  serve(handlers: Handlers): void {
    for (const [name, handler] of Object.entries(handlers)) {
      this.handlers[OPCODE[name as keyof typeof OPCODE]] = handler;
    }
  }

  start(): void {
    setImmediate(this.pump);
  }

  /** Whether the kernel has nothing left to send, if it holds requests back only at `limit`. */
  hasReadAll(limit: number): boolean {
    return !this.isOpen || (this.unanswered < limit && !isReadable(this.fd));
  }

  /** A buffer for a request's reply, which is reused once that is sent. */
  borrow(request: Request, size: number): Buffer {
    request.borrowed ??= this.takeBuffer();
    return request.borrowed.subarray(0, size);
  }

  /** Replies before the handler returns, while the pieces are good. */
  replyNow(request: Request, pieces: Buffer[]): void {
    request.isAnswered = true;
    this.send(request.unique, 0, pieces);
  }

  /** Makes the kernel ask again for an inode's attributes. */
  invalidateAttributes(node: number): void {
    this.send(0, NOTIFY_INVALIDATE_INODE, [
      InvalidateInode.encode({ node, offset: -1, length: 0 }),
    ]);
  }

  /**
   * Makes the kernel send us its dirty pages of a range, and drop them all. It waits for our
   * answers meanwhile, so another thread makes the call. A length of 0 reaches to the end.
   */
  *invalidatePages(node: number, offset = 0, length = 0): Thread<void> {
    const body = InvalidateInode.encode({ node, offset, length });
    yield* this.notify(this.notifying.pages, NOTIFY_INVALIDATE_INODE, body);
  }

  /** Makes the kernel look a name up again. It waits for the requests about that directory. */
  *invalidateName(parent: number, name: Buffer): Thread<void> {
    const fields = InvalidateEntry.encode({ parent, nameLength: name.length });
    const body = Buffer.concat([fields, cString(name)]);
    yield* this.notify(this.notifying.names, NOTIFY_INVALIDATE_ENTRY, body);
  }

  private *notify(queue: Mutex, code: number, body: Buffer): Thread<void> {
    const header = { length: OutHeader.size + body.length, error: code, unique: 0 };
    const notice = Buffer.concat([OutHeader.encode(header), body]);
    const send = () =>
      new Promise((done) => (this.isClosing ? done(null) : fs.write(this.fd, notice, done)));
    yield* awaiting(queue.runExclusive(send));
  }

  /** Takes no more requests. Whoever still uses the mount then gets ENOTCONN. */
  close(): void {
    if (!this.isOpen) return;
    this.isClosing = true;
    // A notice that is under way waits in the kernel until we have answered its writes.
    const busy = Object.values(this.notifying).find((queue) => queue.isLocked());
    if (busy) return void busy.waitForUnlock().then(() => this.close());
    this.isOpen = false;
    this.watcher.close();
    this.endIfDone();
  }

  private readonly pump = (): void => {
    while (this.isOpen) {
      const request = this.receive();
      if (!request) return;
      this.answer(request);
      const isLong = request.body.length > SHORT_REQUEST;
      if (isLong || this.unanswered > 0 || ++this.streak % LONGEST_STREAK === 0) {
        return void setImmediate(this.pump);
      }
    }
  };

  /** The next request. If there is none, it sees to it that `pump` runs again. */
  private receive(): Request | undefined {
    const buffer = this.takeBuffer();
    let length = readOrErrno(this.fd, buffer);
    for (
      let tries = this.unanswered > 0 ? 0 : QUICK_TRIES;
      length === -EAGAIN && tries > 0;
      tries--
    ) {
      if (tries % TRIES_FOR_A_YIELD === 0) yieldCpu();
      length = readOrErrno(this.fd, buffer);
    }
    const isLong = length > SHORT_REQUEST;
    if (!isLong) this.spareBuffers.push(buffer);
    if (length > 0) {
      const body = isLong
        ? buffer.subarray(InHeader.size, length)
        : copyOf(buffer, InHeader.size, length);
      return newRequest(InHeader.read(buffer, 0), body, isLong ? buffer : undefined);
    }
    if (length !== -EAGAIN && length !== -EINTR && length !== -ENOENT) this.close();
    else if (!this.isWorthSpinning()) this.watcher.arm();
    else {
      // What a request waits for is work of the pool, whose thread may be waiting for this CPU.
      if (this.unanswered > 0) yieldCpu();
      setImmediate(this.pump);
    }
    return undefined;
  }

  private isWorthSpinning(): boolean {
    const now = performance.now();
    if (this.hasAnswered) this.lastActive = now;
    this.hasAnswered = false;
    return now - this.lastActive < SPIN_MS;
  }

  private answer(request: Request): void {
    const handler = this.handlers[request.opcode];
    this.unanswered++;
    if (handler) this.attempt(request, handler, true);
    else this.finish(request, ENOSYS);
  }

  /**
   * A request can overtake the FORGET of a file that was just deleted. So one that finds the volume
   * full is tried once more, when what the kernel had queued has been read.
   */
  private attempt(request: Request, handler: Handler, mayRetry: boolean): void {
    const failed = (error: unknown): void => {
      if (mayRetry && errnoOf(error) === "ENOSPC") {
        setImmediate(() => setImmediate(() => this.attempt(request, handler, false)));
        return;
      }
      if (isWriteBack(request)) this.reportLoss(request.node, error);
      const context = { request: request.name, inode: request.node };
      this.finish(request, errnoFor(error, this.log, context));
    };
    const thread = handler(request) as Thread<Reply>;
    this.scheduler.spawn(request, thread, (reply) => this.finish(request, reply), failed);
  }

  /** No program waits for pages that are written back, so none may ever hear that they failed. */
  private reportLoss(node: number, error: unknown): void {
    const at = performance.now();
    if (node === this.lastLoss.node && at - this.lastLoss.at < LOSS_REPORT_MS) return;
    this.lastLoss = { node, at };
    this.log.error(
      { inode: node, code: errnoOf(error) },
      "data that a program left in the kernel's cache could not be stored, and is lost",
    );
  }

  private finish(request: Request, reply: Reply): void {
    const { name, node, unique } = request;
    const errno = typeof reply === "number" ? reply : 0;
    if (reply !== "silent" && !request.isAnswered) {
      this.send(unique, 0 - errno, typeof reply === "object" ? [reply] : []);
    }
    if (this.log.isDebug) {
      this.log.debug({ inode: node, errno }, name);
    }
    if (request.borrowed && this.spareBuffers.length < MAX_SPARE_BUFFERS) {
      this.spareBuffers.push(request.borrowed);
    }
    this.hasAnswered = true;
    this.answered++;
    this.unanswered--;
    this.endIfDone();
  }

  private send(unique: number, error: number, pieces: Buffer[]): void {
    const { outgoing } = this;
    let length = OutHeader.size;
    for (let index = 0; index < pieces.length; index++) length += pieces[index]!.length;
    OutHeader.write(outgoing, 0, { length, error, unique });
    const isShort = length <= outgoing.length && pieces.length <= 1;
    if (isShort && pieces.length > 0) outgoing.set(pieces[0]!, OutHeader.size);
    const result = isShort
      ? writeOrErrno(this.fd, outgoing, length)
      : writevOrErrno(this.fd, [outgoing.subarray(0, OutHeader.size), ...pieces]);
    // ENOENT: the caller was interrupted or the mount is gone, so nobody waits for this.
    if (result < 0 && result !== -ENOENT)
      this.log.error({ errno: -result }, "the kernel refused a reply");
  }

  private takeBuffer(): Buffer {
    return this.spareBuffers.pop() ?? transferBuffer(BUFFER_SIZE);
  }

  private endIfDone(): void {
    if (this.isOpen || this.unanswered > 0) return;
    fs.closeSync(this.fd);
    this.resolveEnded();
  }
}
