/** The disk as it is now, and the one block of it that is decoded. */
import type { Frame, Lab } from "../../../lab/data.js";
import { byId, count, element } from "../dom.js";
import {
  type BlockMap,
  drawBlockMap,
  indexAt,
  layOutBlocks,
  type MapView,
} from "../views/block-map.js";
import { drawDecodedBlock } from "../views/decoded-block.js";
import { drawLegend } from "../views/kinds.js";

/** More cells would be too small for their letters. */
const MOST_CELLS = 150;

export class DiskView {
  blockSize = 0;
  /** The block that is decoded. */
  picked: number | undefined;
  #map: BlockMap | undefined;
  #paths: Record<number, string> = {};
  readonly #number = byId<HTMLInputElement>("number");
  readonly #view: MapView;

  constructor(
    private readonly lab: Lab,
    onPick: (block: number) => void,
  ) {
    const ownerOf = (block: number) => {
      const { runs } = this.#map!;
      return this.#paths[runs[indexAt(runs, block, ([start]) => start)]![3]];
    };
    this.#view = { largestCell: 24, smallestCell: 15, height: 85, chosen: [], onPick, ownerOf };
    this.#number.oninput = () => this.#number.validity.valid && onPick(this.#number.valueAsNumber);
    addEventListener("resize", () => this.#draw());
  }

  async refresh(): Promise<void> {
    const data = await this.lab.map();
    this.#map = layOutBlocks(data, MOST_CELLS);
    this.#paths = data.paths;
    this.blockSize = data.volume.blockSize;
    this.#number.max = `${data.volume.blocks - 1}`;
    const { scale } = this.#map;
    byId("scale").textContent =
      `as it is now; ${scale === 1 ? "one block" : `${count(scale)} blocks`} a cell; click one`;
    drawLegend(byId("legend"), data, false);
    byId("legend").append(
      element("li", { title: "A long run of blocks that are alike" }, "stroke: many"),
    );
  }

  /** Outlines the step's block. */
  follow({ block }: Frame): void {
    this.#view.cursor = block ?? this.picked;
    this.#draw();
  }

  /** With `showsOwner`, the blocks of other files fade. */
  async decode(block: number, showsOwner: boolean): Promise<void> {
    this.picked = this.#view.cursor = block;
    if (this.#number.valueAsNumber !== block) this.#number.value = `${block}`;
    byId("flip").textContent = `Flip a bit of block ${block}`;
    const runs = this.#map?.runs ?? [];
    const owner = showsOwner && runs[indexAt(runs, block, ([start]) => start)]?.[3];
    const owned = owner ? runs.filter((run) => run[3] === owner) : [];
    this.#view.chosen = owned.map(([start, length]) => [start, length]);
    this.#draw();
    try {
      const decoded = await this.lab.decode(block);
      drawDecodedBlock(byId("block"), decoded, decoded.role);
    } catch (error) {
      const reason = element("p", { className: "error" }, (error as Error).message);
      byId("block").replaceChildren(element("h2", {}, `Block ${block} cannot be read`), reason);
    }
  }

  #draw(): void {
    if (this.#map) drawBlockMap(byId("map"), this.#map, this.#view);
  }
}
