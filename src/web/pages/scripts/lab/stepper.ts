/** Moves through the steps of the latest commands, by buttons, a slider and keys. */
import type { Frame, Outcome } from "../../../lab/data.js";
import { byId, count, element } from "../dom.js";

/** Each holds its steps in memory. */
const COMMANDS_KEPT = 30;
const PLAY_MS = 700;

export class Stepper {
  #outcomes: Outcome[] = [];
  #player: ReturnType<typeof setInterval> | undefined;
  readonly #commands = byId<HTMLSelectElement>("command");
  readonly #slider = byId<HTMLInputElement>("position");

  constructor(private readonly onFrame: (frame: Frame, outcome: Outcome) => void) {
    byId("back").onclick = () => this.#move(-1);
    byId("next").onclick = () => this.#move(1);
    byId("play").onclick = () => (this.#player ? this.#pause() : this.#play());
    this.#slider.oninput = () => this.#move(0);
    this.#commands.onchange = () => this.#showEnd();
    // A presenter's remote control sends these two keys.
    addEventListener("keydown", (event) => {
      const distance = { PageUp: -1, PageDown: 1 }[event.key];
      if (!distance || event.ctrlKey || event.altKey || event.metaKey) return;
      event.preventDefault();
      this.#move(distance);
    });
  }

  add(outcome: Outcome): void {
    this.#outcomes = [...this.#outcomes, outcome].slice(-COMMANDS_KEPT);
  }

  clear(): void {
    this.#pause();
    this.#outcomes = [];
  }

  showLatest(): void {
    const options = this.#outcomes.map(({ line }) => element("option", {}, line || "(the start)"));
    this.#commands.replaceChildren(...options);
    this.#commands.selectedIndex = options.length - 1;
    this.#showEnd();
  }

  get #outcome(): Outcome | undefined {
    return this.#outcomes[this.#commands.selectedIndex];
  }

  get #isAtEnd(): boolean {
    return this.#slider.value === this.#slider.max;
  }

  #showEnd(): void {
    this.#pause();
    this.#show(Number.POSITIVE_INFINITY);
  }

  #move(distance: number): void {
    this.#pause();
    this.#show(this.#slider.valueAsNumber + distance);
  }

  #show(wanted: number): void {
    const outcome = this.#outcome;
    if (!outcome) return;
    const step = Math.max(0, Math.min(outcome.steps - 1, wanted));
    Object.assign(this.#slider, { max: outcome.steps - 1, value: step });
    byId("place").textContent = `Step ${count(step + 1)} of ${count(outcome.steps)}`;
    this.onFrame(outcome.frame(step), outcome);
  }

  #play(): void {
    if (this.#isAtEnd) this.#show(0);
    byId("play").textContent = "Pause";
    this.#player = setInterval(() => {
      this.#show(this.#slider.valueAsNumber + 1);
      if (this.#isAtEnd) this.#pause();
    }, PLAY_MS);
  }

  #pause(): void {
    clearInterval(this.#player);
    this.#player = undefined;
    byId("play").textContent = "Play";
  }
}
