/** `race`: two commands as two threads, on a slow disk, in an order that a seed decides. */
import type { Task, Thread } from "../../../threads/thread.js";
import { labelOf } from "../../../tools/inspect/survey.js";
import type { ThreadState } from "../data.js";
import { type Definition, type Job, numberOf, type Program } from "../job.js";
import type { Machine } from "../machine.js";
import { blockName, plural } from "../sentences.js";
import { Mistake, parse } from "../syntax.js";

const NAMES = ["A", "B"];
const MAX_WAITS_PRINTED = 8;

function* asThread(machine: Machine, program: Program<number>): Thread<number> {
  let step = program.next();
  while (!step.done) {
    let resume: () => typeof step;
    try {
      const result = yield* machine.perform(step.value);
      resume = () => program.next(result);
    } catch (error) {
      resume = () => program.throw(error);
    }
    yield* machine.scheduler.giveWay();
    step = resume();
  }
  return step.value;
}

function race(job: Job): void {
  const { machine, host } = job;
  const { scheduler, recorder } = machine;
  const seed = numberOf(job.take("seed") ?? "1");
  if (job.operands.length !== 2) throw new Mistake("give two commands, each in quotes");
  const programs = job.operands.map((line, at) => host.program(parse(line), NAMES[at]));
  const tasks = new Map<string, Task>();
  const ended: string[] = [];
  const sleepsSeen = new Map<Task, number>();
  /** The threads whose waits have been printed, each with the number of that sleep. */
  const announced = new Map<Task, number>();
  let waits = 0;

  const describeSlot = (index: string): string => {
    const { block, role, owner } = machine.mounted.volume.disk.monitor.clock.slots[Number(index)]!;
    const label = labelOf(role, owner ? recorder.pathOf(owner) : undefined);
    return `${index}, which is for ${blockName(block, label)}`;
  };
  const stateOf = (name: string): ThreadState => {
    const task = tasks.get(name);
    if (ended.includes(name)) return { name, state: "done" };
    const waitsFor = task?.waitingFor?.describe().replace(/(?<=slot )\d+$/, describeSlot);
    if (waitsFor) return { name, state: "waiting", waitsFor };
    return { name, state: task === scheduler.current ? "running" : "ready" };
  };
  const start = (): void => {
    scheduler.watchers.push((_, task) => tasks.set(task.operation.name, task));
    for (const [index, name] of NAMES.entries()) {
      const end = (status: number): void => {
        ended.push(name);
        job.status ||= status;
        recorder.note("end", `Thread ${name} has finished.`);
      };
      scheduler.spawn({ name }, asThread(machine, programs[index]!), end, () => end(1));
    }
    scheduler.watchers.pop();
  };
  const afterTurn = (): void => {
    for (const [waiter, sleep] of announced) {
      if (waiter.waitingFor && waiter.sleeps === sleep) continue;
      announced.delete(waiter);
      job.print(`Thread ${waiter.operation.name}'s wait has ended.`);
    }
    const task = scheduler.current;
    const { name, waitsFor } = stateOf(task.operation.name);
    if (!waitsFor || sleepsSeen.get(task) === task.sleeps) return;
    sleepsSeen.set(task, task.sleeps);
    const sentence = `Thread ${name} waits for ${waitsFor}.`;
    recorder.note("wait", sentence);
    if (waitsFor === "the disk" || ++waits > MAX_WAITS_PRINTED) return;
    job.print(sentence);
    announced.set(task, task.sleeps);
  };
  recorder.threads = () => NAMES.map(stateOf);
  scheduler.shuffle(seed, start, afterTurn);
  recorder.waits += waits;
  job.print(`${ended[0]} finished first, after ${plural(waits, "wait")} for a lock or a slot.`);
}

export const RACE: Definition = {
  usage: '[seed N] "COMMAND" "COMMAND"',
  about: "run two commands as threads A and B; try it after cold",
  operands: [2, 4],
  runsAlone: true,
  run: race,
};
