/**
 * The library's hold on a volume. Every call goes through here, so that its errors look like
 * Node's, and so that closing can wait for the calls under way.
 */
import { constants } from "node:os";
import { Signal } from "../cache/signal.js";
import type { Volume } from "../core/volume.js";
import { describeErrno, FsError } from "../os/errors.js";
import { Walk } from "./walk.js";

export interface Call {
  syscall: string;
  path?: Buffer;
  dest?: Buffer;
}

function nodeError(error: FsError, { syscall, path, dest }: Call): Error {
  const { code } = error;
  const cause = error.message === code ? describeErrno(code) : error.message;
  const names = [path, dest].filter((name) => name !== undefined).map((name) => `'${name}'`);
  return Object.assign(
    new Error(`${code}: ${cause}, ${syscall} ${names.join(" -> ")}`.trim()),
    { errno: -constants.errno[code], code, syscall },
    path && { path: path.toString() },
    dest && { dest: dest.toString() },
  );
}

export class Session {
  onClose = (): void => {};
  private underWay = 0;
  private readonly callEnded = new Signal();
  private closing: Promise<void> | undefined;
  private nextDescriptor = 3;

  constructor(readonly volume: Volume) {}

  newDescriptor(): number {
    return this.nextDescriptor++;
  }

  async call<T>(
    call: Call,
    run: (walk: Walk) => Promise<T>,
    workingDirectory?: number,
  ): Promise<T> {
    if (this.closing) throw nodeError(new FsError("EBADF", "the volume is closed"), call);
    this.underWay++;
    try {
      return await Walk.run(this.volume, run, workingDirectory);
    } catch (error) {
      throw error instanceof FsError ? nodeError(error, call) : error;
    } finally {
      this.underWay--;
      this.callEnded.broadcast();
    }
  }

  close(): Promise<void> {
    const finish = async () => {
      this.onClose();
      while (this.underWay > 0) await this.callEnded.wait();
      await this.volume.close();
    };
    this.closing ??= finish();
    return this.closing;
  }
}
