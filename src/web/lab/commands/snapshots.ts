/** `snapshot` and `diff`. */
import type { Difference, Snapshot } from "../../../api/snapshots.js";
import { errnoOf, reasonOf } from "../../../device/errors.js";
import { formatSize } from "../../../encoding/sizes.js";
import type { Definition, Job, Program } from "../job.js";
import { Mistake } from "../syntax.js";
import { changeDirectory } from "./names.js";

const LETTERS = { added: "A", removed: "D", changed: "M", retyped: "T", renamed: "R" };

/** The library's reasons say more than an errno's words would. */
function* refusing(job: Job, program: Program): Program {
  try {
    yield* program;
  } catch (error) {
    if (!errnoOf(error)) throw error;
    const reason = reasonOf(error).replace(/close every.*/, "use `close` first");
    job.fail(reason);
  }
}

function* stayOnTheVolume(job: Job): Program {
  try {
    yield* job.call("stat", ".");
  } catch (error) {
    if (!/^(ENOENT|ESTALE)$/.test(errnoOf(error) ?? "")) throw error;
    yield* changeDirectory(job, "/");
    job.print("The working directory is gone, so it is / now.");
  }
}

function* snapshot(job: Job): Program {
  const [verb, name] = job.operands;
  if (verb === "list") {
    if (name !== undefined) throw new Mistake(`extra operand '${name}'`);
    for (const { name, exclusiveBytes } of yield* job.call<Snapshot[]>("list"))
      job.print(`${name}  (deleting it frees ${formatSize(exclusiveBytes)})`);
    return;
  }
  if (verb !== "create" && verb !== "restore" && verb !== "delete")
    throw new Mistake(`unknown action '${verb}'`);
  if (name === undefined) throw new Mistake("missing operand");
  yield* job.call(verb, name);
  if (verb === "restore") job.machine.recorder.learnFiles();
  if (verb !== "create") yield* stayOnTheVolume(job);
}

function* diff(job: Job): Program {
  const differences = yield* job.call<Difference[]>("diff", ...job.operands);
  for (const { kind, path, from } of differences)
    job.print(`${LETTERS[kind]}  ${from ? `${from} -> ` : ""}${path}`);
}

export const SNAPSHOTS: Record<string, Definition> = {
  snapshot: {
    usage: "list | create NAME | restore NAME | delete NAME",
    about: "keep the volume as it is, to read under /.snapshots/NAME or to go back to",
    operands: [1, 2],
    runsAlone: true,
    run: (job: Job) => refusing(job, snapshot(job)),
  },
  diff: {
    usage: "NAME [NAME2]",
    about: "list the paths that differ between a snapshot and another, or now",
    operands: [1, 2],
    runsAlone: true,
    run: (job: Job) => refusing(job, diff(job)),
  },
};
