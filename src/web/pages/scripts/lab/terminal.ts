/** The prompt and its log. They are a plain input and plain text, which screen readers know. */
import type { Outcome } from "../../../lab/data.js";
import { byId, element } from "../dom.js";

const ENTRIES_KEPT = 300;

function sharedStart([first = "", ...others]: string[]): string {
  let shared = first;
  while (!others.every((other) => other.startsWith(shared))) shared = shared.slice(0, -1);
  return shared;
}

export class Terminal {
  readonly #input = byId<HTMLInputElement>("line");
  readonly #entries = byId("entries");
  readonly #history: string[] = [];
  /** The place in the history, and what was typed before going there. */
  #place = 0;
  #draft = "";
  /** A line to which Tab had nothing to add. The next Tab leaves the prompt. */
  #exhausted = "";

  constructor(
    onLine: (line: string) => void,
    private readonly complete: (line: string) => Promise<string[]>,
  ) {
    byId("prompt").onsubmit = (event) => {
      event.preventDefault();
      const line = this.#input.value.trim();
      this.#input.value = this.#exhausted = "";
      if (line) onLine(line);
    };
    this.#input.onkeydown = (event) => {
      const { key, shiftKey } = event;
      const line = this.#input.value;
      if (key === "ArrowUp" || key === "ArrowDown") this.#recall(key === "ArrowUp" ? -1 : 1);
      else if (key === "Tab" && !shiftKey && line && line !== this.#exhausted) this.#extend(line);
      else return;
      event.preventDefault();
    };
  }

  focus(): void {
    this.#input.focus();
  }

  showDirectory(directory: string): void {
    byId("directory").textContent = `${directory} $`;
  }

  print(directory: string, { line, output, status }: Outcome): void {
    if (this.#history.at(-1) !== line) this.#history.push(line);
    this.#place = this.#history.length;
    // The status of a repair that has worked is 1.
    const hasFailed = status > (/^fsck (--repair|-y)$/.test(line) ? 1 : 0);
    this.#append(
      element("b", {}, `${directory} $ ${line}`, hasFailed ? " ✗" : ""),
      element("pre", { className: hasFailed ? "error" : "" }, output),
    );
  }

  clear(): void {
    this.#entries.replaceChildren();
  }

  scrollToEnd(): void {
    byId("terminal").scrollTop = byId("terminal").scrollHeight;
  }

  #append(...parts: Node[]): void {
    this.#entries.append(element("div", {}, ...parts));
    if (this.#entries.children.length > ENTRIES_KEPT) this.#entries.firstChild!.remove();
  }

  #recall(distance: number): void {
    if (this.#place === this.#history.length) this.#draft = this.#input.value;
    this.#place = Math.max(0, Math.min(this.#history.length, this.#place + distance));
    this.#input.value = this.#history[this.#place] ?? this.#draft;
  }

  async #extend(line: string): Promise<void> {
    this.#exhausted = line;
    const lines = await this.complete(line);
    if (this.#input.value !== line) return;
    const shared = sharedStart(lines);
    // Tab never begins a word, or it could go on adding words and never leave the prompt.
    if (shared.length > line.length && !line.endsWith(" ")) this.#input.value = shared;
    else if (lines.length > 0) {
      const words = lines.map((whole) => whole.slice(line.lastIndexOf(" ") + 1).trim());
      this.#append(element("pre", {}, words.join("  ")));
      this.scrollToEnd();
    }
  }
}
