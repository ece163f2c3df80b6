/** `npm run simulate`: runs histories, one for each seed, until one fails or enough have passed. */
import { setImmediate as turn } from "node:timers/promises";
import { parseArgs } from "node:util";
import { History } from "./history.js";

const USAGE =
  "npm run simulate -- [--seed N] [--histories N | --crash-states N] [--cuts N] [--snapshots]";

function readFlags() {
  const text = { type: "string" };
  const options = { seed: text, histories: text, "crash-states": text, cuts: text };
  try {
    const { values } = parseArgs({ options: { ...options, snapshots: { type: "boolean" } } });
    const { snapshots, ...counts } = values;
    const given = Object.entries(counts);
    const numbers = given.map(([name, value]) => [name, Number(value.replace(/[,_]/g, ""))]);
    if (numbers.every(([, value]) => Number.isSafeInteger(value) && value >= 0)) {
      return { ...Object.fromEntries(numbers), snapshots };
    }
  } catch {
    // The usage says what the flags are.
  }
  console.error(`Each N is a whole number: ${USAGE}`);
  return process.exit(2);
}

const { seed: first = 1, cuts = 24, "crash-states": wanted, ...flags } = readFlags();
const { histories = wanted ? Number.POSITIVE_INFINITY : 1000 } = flags;
let [seed, crashStates] = [first, 0];
const progress = () => `${seed - first} histories and ${crashStates} crash states passed`;

console.log(`seed ${first}`);
for (; seed < first + histories && !(crashStates >= wanted); seed++) {
  // Without the flag, every third history has snapshots.
  const history = new History(seed, flags.snapshots || seed % 3 === 1);
  try {
    history.run(cuts);
  } catch (error) {
    console.log(`${history.describe()}\n${error.stack}\n${progress()}`);
    const again = `--seed ${seed} --histories 1 --cuts ${cuts}`;
    console.log(
      `To see it again: npm run simulate -- ${again}${flags.snapshots ? " --snapshots" : ""}`,
    );
    process.exit(1);
  }
  crashStates += history.crashStates;
  if (seed % 100 === 0) await turn();
  if (seed % 5000 === 0) console.log(progress());
}
console.log(progress());
