/** The lines of a trace, from when they are made until they are fetched. Adding never waits. */
import { MAX_ANSWER } from "./client.js";

/** A reader that falls further behind than this loses operations, and is told how many. */
const MAX_BACKLOG = 32 * 1024 * 1024;

export class TraceQueue {
  private lines: Buffer[] = [];
  private taken = 0;
  private bytes = 0;
  private dropped = 0;

  add(value: object): void {
    if (this.bytes > MAX_BACKLOG) return void this.dropped++;
    this.noteDropped();
    this.push(value);
  }

  take(): Buffer {
    if (this.bytes === 0) this.noteDropped();
    const chunk = Buffer.allocUnsafe(Math.min(this.bytes, MAX_ANSWER));
    for (let at = 0; at < chunk.length; ) {
      const line = this.lines[this.taken]!;
      const count = line.copy(chunk, at);
      at += count;
      if (count < line.length) this.lines[this.taken] = line.subarray(count);
      else this.taken++;
    }
    this.bytes -= chunk.length;
    if (this.taken > this.lines.length / 2)
      [this.lines, this.taken] = [this.lines.slice(this.taken), 0];
    return chunk;
  }

  private noteDropped(): void {
    if (this.dropped > 0) this.push({ name: "dropped", count: this.dropped, steps: [] });
    this.dropped = 0;
  }

  private push(value: object): void {
    const line = Buffer.from(`${JSON.stringify(value)}\n`);
    this.lines.push(line);
    this.bytes += line.length;
  }
}
