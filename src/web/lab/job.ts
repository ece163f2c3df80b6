/** One command under way: its arguments, its output, and the library's calls that it makes. */
import type { Call } from "../../api/session.js";
import { errnoOf, reasonOf } from "../../device/errors.js";
import { parseSize } from "../../encoding/sizes.js";
import type { Machine, Mount } from "./machine.js";
import { type Command, Mistake } from "./syntax.js";

/** Yields each call, and is handed its result, so that it can run alone or in a race. */
export type Program<T = void> = Generator<Call, T, unknown>;

export interface Definition {
  usage: string;
  about: string;
  /** The letters of its options. Without this, no word is taken for an option. */
  options?: string;
  /** The least and the most operands. */
  operands: [number, number?];
  /** Whether it changes what a race's other thread stands on. */
  runsAlone?: true;
  run: ((job: Job) => Program) | ((job: Job) => void);
}

/** What a command needs of the shell that runs it. */
export interface Host {
  machine: Machine;
  history: string[];
  show(text: string, isError?: boolean): void;
  /** Throws a `Mistake` once the line has done too much. */
  spend(bytes: number, calls?: number): void;
  /** Returns the status. `thread` is its name in a race. */
  program(commands: Command[], thread?: string): Program<number>;
  runAlone<T>(program: Program<T>): T;
}

const GNU_WORDS: Record<string, string> = {
  EEXIST: "File exists",
  EISDIR: "Is a directory",
  EIO: "Input/output error",
  ELOOP: "Too many levels of symbolic links",
  ENAMETOOLONG: "File name too long",
  EBUSY: "Device or resource busy",
};

export function explain(error: unknown): string {
  const code = errnoOf(error);
  const reason = reasonOf(error);
  const words = GNU_WORDS[code ?? ""];
  if (code === "EIO" && /block|power/.test(reason)) return `${words} (${reason})`;
  return words ?? reason.replace(/^./, (first) => first.toUpperCase());
}

export class Job {
  status = 0;
  failures = 0;
  options = "";
  /** What it has printed, if that is bound for a file. */
  captured: Buffer[] | undefined;

  constructor(
    readonly host: Host,
    readonly name: string,
    public operands: string[],
    readonly redirects: Command["redirects"],
    private readonly thread?: string,
  ) {}

  get machine(): Machine {
    return this.host.machine;
  }

  has(letters: string): boolean {
    return [...letters].some((letter) => this.options.includes(letter));
  }

  write(bytes: Buffer): void {
    if (this.captured) this.captured.push(bytes);
    else this.host.show(bytes.toString(), false);
  }

  print(line: string): void {
    this.write(Buffer.from(`${line}\n`));
  }

  fail(message: string, status = 1, speaker = this.name): void {
    const thread = this.thread ? `Thread ${this.thread}: ` : "";
    const isPattern = message.endsWith("No such file or directory") && /[*?]/.test(message);
    const hint = isPattern ? " (this shell has no wildcards)" : "";
    this.host.show(`${thread}${speaker}: ${message}${hint}\n`);
    this.failures++;
    this.status = status;
  }

  /** Makes the call of `node:fs` that has this name. */
  *call<T = void>(name: keyof Mount["calls"], ...args: unknown[]): Program<T> {
    if (name !== "close") this.host.spend(0, 1);
    const make = this.machine.mounted.calls[name] as (...args: unknown[]) => Call;
    return (yield make(...args)) as T;
  }

  /** Reports the filesystem's refusal, and lets the command go on with its next operand. */
  *attempt(what: string, program: Program<unknown>, status = 1): Program {
    try {
      yield* program;
    } catch (error) {
      if (!errnoOf(error)) throw error;
      this.fail(`${what}: ${explain(error)}`, status);
    }
  }

  /** Takes `keyword VALUE` out of the operands after the first `from`, and returns the value. */
  take(keyword: string, from = 0): string | undefined {
    const at = this.operands.indexOf(keyword, from);
    if (at < 0) return undefined;
    if (at === this.operands.length - 1) throw new Mistake(`a number must follow '${keyword}'`);
    return this.operands.splice(at, 2)[1];
  }
}

export function sizeOf(word: string): number {
  const size = parseSize(word);
  if (!Number.isSafeInteger(size * 2)) throw new Mistake(`'${word}' is too large`);
  return size;
}

export function numberOf(word: string): number {
  if (!/^\d{1,10}$/.test(word)) throw new Mistake(`invalid number '${word}'`);
  return Number(word);
}
