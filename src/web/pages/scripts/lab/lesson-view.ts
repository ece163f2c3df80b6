/** Takes a student through a lesson: read, predict, run, and see the prediction checked. */
import type { Lab, Lesson, Outcome } from "../../../lab/data.js";
import { byId, count, element } from "../dom.js";

const paragraphs = (text: string) => text.split(/\n\s*\n/).map((part) => element("p", {}, part));

function verdictOn(prediction: number, measured: number): string {
  const found = `The run gave ${count(measured)}.`;
  if (Number.isNaN(prediction)) return found;
  // A rate may be given to the nearest whole number.
  const isRight = prediction === measured || prediction === Math.round(measured);
  return `${isRight ? "✓ Right." : "✗ Not quite."} You predicted ${count(prediction)}. ${found}`;
}

export class LessonView {
  #lesson: Lesson | undefined;
  #place = 0;
  /** Of the step's commands that have run. */
  #outcomes: Outcome[] = [];
  /** The first command of the student's own that has used the volume. */
  #detour: string | undefined;
  #prediction = element("input");
  readonly #panel = byId("lesson");

  constructor(
    private readonly lab: Lab,
    private readonly run: (lines: () => string[]) => void,
    private readonly onEnd: () => void,
  ) {}

  begin(lesson: Lesson): void {
    this.#lesson = lesson;
    this.#detour = undefined;
    this.#ask(0);
  }

  close(): void {
    this.#lesson = undefined;
    this.#panel.hidden = true;
  }

  /** A command counts towards the step whether the student typed it or the page did. */
  async notice(outcome: Outcome): Promise<void> {
    const words = (line = "") => line.trim().split(/\s+/).join(" ");
    if (!this.#lesson) return;
    if (words(this.#linesLeft()[0]) !== words(outcome.line)) {
      const { hits, misses, writes } = outcome.counts;
      if (hits + misses + writes > 0) this.#detour ??= outcome.line;
      return;
    }
    this.#outcomes.push(outcome);
    this.#prediction.readOnly = true;
    if (this.#linesLeft().length === 0) await this.#explain();
  }

  #linesLeft(): string[] {
    return this.#lesson?.steps[this.#place]?.commands.slice(this.#outcomes.length) ?? [];
  }

  #ask(place: number): void {
    const step = this.#lesson!.steps[place];
    if (!step) {
      this.#leave();
      return;
    }
    this.#place = place;
    this.#outcomes = [];
    const { text, commands, question } = step;
    const input = element("input", { id: "prediction", type: "number", step: "any" });
    this.#prediction = Object.assign(input, { required: true });
    const parts = [
      ...paragraphs(text),
      commands.length > 0 ? element("pre", {}, commands.join("\n")) : "",
      question ? element("p", {}, element("b", {}, question.text)) : "",
    ];
    const controls = question ? [element("label", {}, "I predict ", input)] : [];
    const action = commands.length > 0 ? "Run" : "Go on";
    this.#draw(parts, controls, action, () => {
      if (commands.length > 0) this.run(() => this.#linesLeft());
      else if (question || step.explanation) this.#explain();
      else this.#ask(place + 1);
    });
  }

  async #explain(): Promise<void> {
    const { steps } = this.#lesson!;
    const { question, explanation } = steps[this.#place]!;
    const parts = paragraphs(explanation);
    if (question) {
      const verdict = await this.lab.measure(question.measure, this.#outcomes).then(
        (measured) => verdictOn(this.#prediction.valueAsNumber, measured),
        (error: Error) => `This could not be measured: ${error.message}`,
      );
      if (this.#detour && verdict.startsWith("✗")) {
        const note = `You also ran "${this.#detour}", which may have changed this number.`;
        parts.unshift(element("p", {}, `${note} The lesson counts on a run without it.`));
      }
      parts.unshift(element("p", {}, question.text), element("p", { id: "verdict" }, verdict));
    }
    const action = this.#place + 1 < steps.length ? "Next step" : "Finish";
    this.#draw(parts, [], action, () => this.#ask(this.#place + 1));
  }

  #draw(parts: (Node | string)[], controls: Node[], action: string, onAction: () => void): void {
    const { title, steps } = this.#lesson!;
    const go = element("button", { id: "go", type: "submit" }, action);
    const leave = element("button", { type: "button", onclick: () => this.#leave() }, "Leave");
    const gap = element("span", { className: "gap" });
    const form = element("form", { className: "bar" }, ...controls, go, gap, leave);
    form.onsubmit = (event) => {
      event.preventDefault();
      onAction();
    };
    const place = element("small", {}, `${this.#place + 1} of ${steps.length}`);
    const words = element("div", { id: "lesson-text" }, element("h2", {}, title, place), ...parts);
    go.setAttribute("aria-describedby", words.id);
    this.#prediction.setAttribute("aria-describedby", words.id);
    this.#panel.replaceChildren(words, form);
    this.#panel.hidden = false;
    (controls.length > 0 ? this.#prediction : go).focus({ preventScroll: true });
  }

  #leave(): void {
    this.close();
    this.onEnd();
  }
}
