/** Runs lines of commands, within a bound on the work and the output of each line. */
import { errnoOf } from "../../device/errors.js";
import { CONTENTS, writeAll } from "./commands/contents.js";
import { FAULTS } from "./commands/faults.js";
import { NAMES } from "./commands/names.js";
import { RACE } from "./commands/race.js";
import { SNAPSHOTS } from "./commands/snapshots.js";
import { VOLUME } from "./commands/volume.js";
import type { Outcome } from "./data.js";
import { type Definition, explain, type Host, Job, type Program } from "./job.js";
import type { Machine } from "./machine.js";
import { type Command, Mistake, parse } from "./syntax.js";

const MAX = { bytes: 20 * 1024 * 1024, calls: 200_000, output: 32 * 1024, line: 4096 };
/** What other work costs, in calls. A remount or a restore also goes over every inode. */
const COST = { lookup: 4, cacheUse: 0.25, snapshot: 1000, remount: 10_000, inode: 40 };

export const COMMANDS = new Map<string, Definition>(
  Object.entries({
    ...{ ...NAMES, ...CONTENTS, ...VOLUME, ...SNAPSHOTS, ...FAULTS, race: RACE },
    history: {
      usage: "",
      about: "list the lines typed so far",
      operands: [0, 0],
      run(job) {
        for (const [at, line] of job.host.history.entries())
          job.print(`${`${at + 1}`.padStart(4)}  ${line}`);
      },
    },
    help: {
      usage: "[COMMAND]",
      about: "list the commands",
      operands: [0, 1],
      run(job) {
        const topics = [...COMMANDS].filter(([name]) => name === (job.operands[0] ?? name));
        if (topics.length === 0) job.fail(`no help topics match '${job.operands[0]}'`);
        for (const [name, { usage, about }] of topics)
          job.print(`${`${name} ${usage}`.trim()}\n    ${about}`);
      },
    },
  } satisfies Record<string, Definition>),
);

function checkArguments(job: Job, { options, operands: [least, most] }: Definition): void {
  const end = job.operands.indexOf("--");
  if (options !== undefined)
    job.operands = job.operands.filter((word, at) => {
      if (!/^-./.test(word) || (end >= 0 && at >= end)) return at !== end;
      if (word.startsWith("--")) throw new Mistake(`unrecognized option '${word}'`);
      const wrong = [...word.slice(1)].find((letter) => !options.includes(letter));
      if (wrong) throw new Mistake(`invalid option -- '${wrong}'`);
      job.options += word;
      return false;
    });
  if (job.operands.length < least) throw new Mistake("missing operand");
  if (most !== undefined && job.operands.length > most)
    throw new Mistake(`extra operand '${job.operands[most]}'`);
}

class TooMuchWork extends Error {}

export class Shell implements Host {
  readonly history: string[] = [];
  private output = "";
  private spent = { bytes: 0, calls: 0 };
  private isStopped = false;

  constructor(readonly machine: Machine) {
    machine.beforeWalk = () => this.spend(0);
  }

  run(line: string): Outcome {
    const { recorder } = this.machine;
    this.output = "";
    this.spent = { bytes: 0, calls: 0 };
    this.isStopped = false;
    recorder.begin();
    let status = 2;
    try {
      if (line.length > MAX.line)
        throw new Mistake(`a line may have at most ${MAX.line} characters`);
      if (line.trim()) this.history.push(line);
      status = this.runAlone(this.program(parse(line)));
    } catch (error) {
      this.show(`sh: ${(error as Error).message}\n`);
    }
    return { line, output: this.output, status, waits: recorder.waits, ...recorder.end() };
  }

  /** Errors have room of their own, so that a long output does not hide them. */
  show(text: string, isError = true): void {
    const room = MAX.output * (isError ? 2 : 1) - this.output.length;
    if (room < 0 || !this.hasPower) return;
    this.output += text.length > room ? `${text.slice(0, room)}\n(the rest is left out)\n` : text;
  }

  spend(bytes: number, calls = 0): void {
    this.spent.bytes += bytes;
    this.spent.calls += calls;
    const { lookups, cacheUses } = this.machine.recorder;
    const work = this.spent.calls + lookups * COST.lookup + cacheUses * COST.cacheUse;
    if (this.spent.bytes <= MAX.bytes && work <= MAX.calls) return;
    this.isStopped = true;
    throw new TooMuchWork(
      `too much work; one line may move 20 MiB, in ${MAX.calls} calls and lookups at most`,
    );
  }

  /** Each call ends, with the background work that it starts, before the next begins. */
  runAlone<T>(program: Program<T>): T {
    let step = program.next();
    while (!step.done) {
      let result: unknown;
      try {
        result = this.machine.run(this.machine.perform(step.value));
      } catch (error) {
        step = program.throw(error);
        continue;
      }
      step = program.next(result);
    }
    return step.value;
  }

  *program(commands: Command[], thread?: string): Program<number> {
    let status = 0;
    for (const { words, redirects, isConditional } of commands) {
      if (this.isStopped || !this.hasPower) break;
      if (isConditional && status !== 0) continue;
      const job = new Job(this, words[0] ?? "sh", words.slice(1), redirects, thread);
      const definition = COMMANDS.get(job.name);
      try {
        if (words.length > 0 && !definition) job.fail("command not found; try `help`", 127);
        else if (thread && definition?.runsAlone) job.fail("it cannot be part of a race");
        else yield* this.execute(job, definition);
      } catch (error) {
        const usage = error instanceof Mistake ? `\nUsage: ${job.name} ${definition?.usage}` : "";
        job.fail(errnoOf(error) ? explain(error) : (error as Error).message + usage.trimEnd());
      }
      status = job.status;
    }
    return status;
  }

  private get hasPower(): boolean {
    return this.machine.drive.writesLeft > 0;
  }

  private *execute(job: Job, definition?: Definition): Program {
    if (definition) checkArguments(job, definition);
    const remounts = job.name in FAULTS;
    this.spend(0, remounts ? COST.remount : job.name in SNAPSHOTS ? COST.snapshot : 0);
    // `crash` hands them on to its command.
    const redirects = job.name === "crash" ? [] : job.redirects;
    if (remounts && redirects.length > 0)
      throw new Mistake("it unmounts, so it cannot write to a file");
    const surveys = remounts || (job.name === "snapshot" && job.operands[0] === "restore");
    const opened: number[] = [];
    try {
      for (const { path, appends } of redirects) {
        try {
          opened.push(yield* job.call<number>("open", path, appends ? "a" : "w"));
        } catch (error) {
          if (!errnoOf(error)) throw error;
          return job.fail(`${path}: ${explain(error)}`, 1, "sh");
        }
        job.captured = [];
      }
      yield* (definition?.run(job) as Program | undefined) ?? [];
      if (job.captured)
        yield* job.attempt(
          "write error",
          writeAll(job, opened.at(-1)!, Buffer.concat(job.captured)),
        );
    } finally {
      // This is charged afterwards, so that even the largest volume can be checked once.
      if (surveys) this.spent.calls += this.machine.recorder.inodesAtMount * COST.inode;
      for (const fd of opened) yield* job.call("close", fd);
    }
  }
}
