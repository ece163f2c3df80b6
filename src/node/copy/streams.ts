/** Pipes and devices as the ends of a copy. They have bytes, but no holes and no places. */
import type { Thread } from "../../threads/thread.js";
import type { Progress } from "./progress.js";
import { CHUNK_BYTES, type Contents, type Sink } from "./tree.js";

export type Output = (bytes: Buffer) => Thread<void>;

/** Hands out a stream's bytes in pieces of the length that is asked for. */
export class Input {
  private readonly chunks: AsyncIterator<Buffer>;
  private rest: Buffer = Buffer.alloc(0);

  constructor(
    stream: AsyncIterable<Buffer>,
    private readonly progress: Progress,
  ) {
    this.chunks = stream[Symbol.asyncIterator]();
  }

  /** Fewer only at the end. */
  *take(length: number): Thread<Buffer> {
    const pieces: Buffer[] = [];
    for (let left = length; left > 0; left -= pieces.at(-1)!.length) {
      if (this.rest.length === 0) {
        const { value, done } = yield* this.progress.waitFor(this.chunks.next());
        if (done) break;
        this.rest = value;
      }
      pieces.push(this.rest.subarray(0, left));
      this.rest = this.rest.subarray(left);
    }
    return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
  }

  /** The bytes that `take` will give next. */
  *peek(length: number): Thread<Buffer> {
    const bytes = yield* this.take(length);
    this.rest = Buffer.concat([bytes, this.rest]);
    return bytes;
  }

  /** Tells the stream that no more is wanted. */
  close(): void {
    this.chunks.return?.().catch(() => {});
  }

  *writeAllTo(sink: Sink): Thread<number> {
    for (let position = 0; ; ) {
      const bytes = yield* this.take(CHUNK_BYTES);
      if (bytes.length === 0) return position;
      yield* sink(position, bytes);
      position += bytes.length;
    }
  }
}

function* writeAfterHole(output: Output, holeLength: number, bytes: Buffer): Thread<void> {
  const zeros = Buffer.alloc(Math.min(CHUNK_BYTES, holeLength));
  for (let left = holeLength; left > 0; left -= zeros.length)
    yield* output(zeros.subarray(0, left));
  if (bytes.length > 0) yield* output(bytes);
}

/** Writes a file's bytes in order, with zeros for its holes. */
export function* writeOut(contents: Contents, output: Output): Thread<void> {
  let written = 0;
  const sink: Sink = (position, bytes) => {
    const holeLength = position - written;
    written = position + bytes.length;
    return writeAfterHole(output, holeLength, bytes);
  };
  yield* sink(yield* contents(sink), Buffer.alloc(0));
}
