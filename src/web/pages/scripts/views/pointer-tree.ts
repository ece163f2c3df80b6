/** An inode's pointers: its runs of data, and the indirect blocks that lead to more. */
import type { PointerNode } from "../../../../tools/inspect/data.js";
import { branch, element, fillList, link, span } from "../dom.js";

const LEVELS = ["", "indirect", "doubly indirect", "triply indirect"];

export function drawPointerTree(
  list: HTMLElement,
  pointers: PointerNode[],
  onPick: (block: number) => void,
): void {
  const blockLink = (block: number, length = 1) =>
    link(`block ${span(block, length)}`, () => onPick(block));
  const item = (node: PointerNode): Node => {
    if ("children" in node) {
      const label = element("summary", {}, `${LEVELS[node.level]} `, blockLink(node.block));
      return element("li", {}, branch(label, node.children, item, node.children.length <= 4));
    }
    const { index, block, count, unwritten } = node;
    const note = unwritten ? " (set aside, not written)" : "";
    return element("li", {}, `file block ${span(index, count)} → `, blockLink(block, count), note);
  };
  list.replaceChildren();
  fillList(list, pointers, item);
}
