/** An inode's pointers: its runs of data, and the indirect blocks that lead to more. */
import type { PointerNode } from "../../../../tools/inspect/data.js";
import { branch, element, fillList, link, span } from "../dom.js";

const LEVELS = ["", "indirect", "doubly indirect", "triply indirect"];

type Hole = { index: number; holeBlocks: number };

/** Puts a hole before each run that does not follow the one before it, and after the last. */
function withHoles(pointers: PointerNode[], fileBlocks: number) {
  const holesBefore = new Map<PointerNode, Hole>();
  let end = 0;
  const visit = (node: PointerNode): void => {
    if (node.index > end) holesBefore.set(node, { index: end, holeBlocks: node.index - end });
    end = Math.max(end, node.index + ("children" in node ? 0 : node.count));
    if ("children" in node) node.children.forEach(visit);
  };
  pointers.forEach(visit);
  const last = end < fileBlocks ? [{ index: end, holeBlocks: fileBlocks - end }] : [];
  return (nodes: PointerNode[]): (PointerNode | Hole)[] => [
    ...nodes.flatMap((node) => (holesBefore.has(node) ? [holesBefore.get(node)!, node] : [node])),
    ...(nodes === pointers ? last : []),
  ];
}

/** Holes are listed too if `fileBlocks`, the file's length in blocks, is given. */
export function drawPointerTree(
  list: HTMLElement,
  pointers: PointerNode[],
  onPick: (block: number) => void,
  fileBlocks?: number,
): void {
  const listed =
    fileBlocks === undefined ? (nodes: PointerNode[]) => nodes : withHoles(pointers, fileBlocks);
  const blockLink = (block: number, length = 1) =>
    link(`block ${span(block, length)}`, () => onPick(block));
  const item = (node: PointerNode | Hole): Node => {
    if ("holeBlocks" in node)
      return element("li", {}, `file block ${span(node.index, node.holeBlocks)}: a hole`);
    if ("children" in node) {
      const label = element("summary", {}, `${LEVELS[node.level]} `, blockLink(node.block));
      return element(
        "li",
        {},
        branch(label, listed(node.children), item, node.children.length <= 4),
      );
    }
    const { index, block, count, unwritten } = node;
    const note = unwritten ? " (set aside, not written)" : "";
    const from = `file block ${span(index, count)} → `;
    return element("li", {}, from, blockLink(block, count), note);
  };
  list.replaceChildren();
  fillList(list, listed(pointers), item);
}
