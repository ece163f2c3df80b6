/** The cache as a ring of slots, with each block's number outside it and its bits inside. */
import type { SlotState } from "../../data.js";
import type { Child } from "../dom.js";
import { colourOf, inkOf, kindIn, letterOf } from "./kinds.js";

export interface ClockState {
  /** All of the cache's slots, of which `size` are drawn, from `first` on. */
  slots: (SlotState | null)[];
  first: number;
  size: number;
  hand: number;
  /** The slot to highlight. */
  current?: number;
}

function shape(tag: string, attributes: Record<string, string | number>, ...children: Child[]) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, `${value}`);
  made.append(...children);
  return made;
}

/** The element needs the view box "-200 -200 400 400". */
export function drawClock(svg: SVGElement, { slots, first, size, hand, current }: ClockState) {
  const turn = (index: number) => `rotate(${(360 * index) / size - 90})`;
  const parts = Array.from({ length: size }, (_, index) => {
    const slot = slots[first + index];
    const isUpsideDown = index > size / 2;
    const text = {
      x: isUpsideDown ? -158 : 158,
      y: 4,
      transform: isUpsideDown ? "rotate(180)" : "",
      "text-anchor": isUpsideDown ? "end" : "start",
    };
    const contents = slot ? `block ${slot.block}, ${slot.label}` : "empty";
    const kind = slot ? kindIn(slot.label) : "free";
    const fill = colourOf(kind, "free");
    const letter = {
      transform: `translate(140.5) rotate(${90 - (360 * index) / size})`,
      y: 3.8,
      fill: inkOf(kind),
      "font-size": 11,
      "text-anchor": "middle",
    };
    return shape(
      "g",
      { transform: turn(index), class: current === first + index ? "slot now" : "slot" },
      shape("title", {}, `Slot ${first + index}: ${contents}`),
      shape("rect", { x: 128, y: -5.5, width: 25, height: 11, fill }),
      slot ? shape("text", text, `${slot.block}`) : "",
      shape("g", {}, shape("text", letter, letterOf(kind))),
      slot?.secondChance ? shape("circle", { cx: 120, r: 3.6, class: "chance" }) : "",
      slot?.dirty
        ? shape("rect", { x: 105, y: -3.2, width: 6.4, height: 6.4, class: "dirty" })
        : "",
    );
  });
  if (hand >= first && hand < first + size) {
    const transform = turn(hand - first);
    parts.push(shape("path", { d: "M-8 -4L98 0L-8 4Z", class: "hand", transform }));
  }
  svg.replaceChildren(...parts);
  svg.dataset.hand = `${hand}`;
}
