/**
 * Reads a lesson from the plain text that a teacher writes. docs/lab.md describes the format.
 *
 * A lesson has no place for an answer. A question names a measure, and the run supplies its value.
 */
import { FsError } from "../../device/errors.js";
import type { Lesson, LessonStep } from "./data.js";

const COUNTS = "hits misses evictions readAhead reads writes flushes commits";
const OF_A_RUN = [...COUNTS.split(" "), "hit-rate", "waits", "used-blocks"];
const OF_A_PATH = ["size", "blocks", "pointer-blocks", "entries"];

interface Line {
  number: number;
  text: string;
}

function refuse({ number }: Line, why: string): never {
  throw new FsError("EINVAL", `line ${number}: ${why}`);
}

function measureIn(line: Line, text: string): string {
  const [, word = "", path = ""] = /^(\S*)\s*(.*)$/s.exec(text)!;
  const name = [...OF_A_RUN, ...OF_A_PATH].find((one) => one.toLowerCase() === word.toLowerCase());
  if (!name) {
    const known = [...OF_A_RUN, ...OF_A_PATH.map((one) => `${one} PATH`)].join(", ");
    refuse(line, `there is no measure "${word}"; choose one of ${known}`);
  }
  if (OF_A_PATH.includes(name) && !path)
    refuse(line, `${name} needs a path; write it like "measure: ${name} /file"`);
  if (OF_A_RUN.includes(name) && path)
    refuse(line, `${name} takes nothing after it; write "measure: ${name}"`);
  return `${name} ${path}`.trim();
}

/** Wrapped lines join, and one empty line parts two paragraphs. */
function paragraphs(lines: string[]): string {
  const parts = lines.join("\n").trim();
  return parts.replace(/\n+/g, (breaks) => (breaks.length > 1 ? "\n\n" : " "));
}

function parseStep(lines: Line[]): LessonStep {
  const [text, commands, question, explanation]: [string[], string[], string[], string[]] = [
    [],
    [],
    [],
    [],
  ];
  let asked: Line | undefined;
  let measure: string | undefined;
  for (const line of lines) {
    const [, mark, rest = ""] =
      /^(\$(?=\s|$)|question:|measure:|answer:|#(?=\s))\s*(.*)$/is.exec(line.text) ?? [];
    switch (mark?.toLowerCase()) {
      case "$":
        if (!rest) refuse(line, 'there is no command after "$"; write one, like "$ ls"');
        if (explanation.some(Boolean))
          refuse(line, 'a command follows the explanation; start a new step with a line of "---"');
        commands.push(rest);
        break;
      case "question:":
        if (asked) refuse(line, 'a step has one question; start a new step with a line of "---"');
        if (explanation.some(Boolean))
          refuse(line, "text after the commands is the explanation; move the question above it");
        asked = line;
        question.push(rest);
        break;
      case "measure:":
        if (!asked || measure)
          refuse(line, 'this measure has no question; put a line "question: ..." before it');
        measure = measureIn(line, rest);
        break;
      case "answer:":
        return refuse(line, 'the run gives the answer; name it with a line like "measure: misses"');
      case "#":
        return refuse(line, 'a lesson has one title; start a new step with a line of "---"');
      default:
        if (asked && !measure) question.push(line.text);
        else (asked || commands.length > 0 ? explanation : text).push(line.text);
    }
  }
  const step = { text: paragraphs(text), commands, explanation: paragraphs(explanation) };
  if (!asked) return step;
  if (!paragraphs(question)) refuse(asked, 'the question is empty; write it after "question:"');
  if (!measure) refuse(asked, 'the question has no measure; add a line like "measure: misses"');
  if (commands.length === 0)
    refuse(asked, 'the question has no command to measure; add a line like "$ ls"');
  return { ...step, question: { text: paragraphs(question), measure } };
}

/** Throws an EINVAL that names the line at fault. */
export function parseLesson(text: string): Lesson {
  // `trim` also takes off a byte-order mark.
  const lines = text.split(/\r\n?|\n/).map((line, at) => ({ number: at + 1, text: line.trim() }));
  const heading = lines.find((line) => line.text) ?? lines[0]!;
  const title = /^#+\s*([^#\s].*)$/.exec(heading.text)?.[1];
  if (!title) refuse(heading, 'a lesson starts with its title; write one like "# The cache"');
  const groups: Line[][] = [[]];
  for (const line of lines.slice(heading.number)) {
    if (/^-{3,}$/.test(line.text)) groups.push([]);
    else groups.at(-1)!.push(line);
  }
  const steps = groups.filter((group) => group.some((line) => line.text)).map(parseStep);
  if (steps.length === 0)
    refuse(heading, 'the lesson has only a title; add some text, and a command like "$ ls"');
  return { title, steps };
}
