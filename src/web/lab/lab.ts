/** The lab as its page sees it. Nothing here needs a DOM, so it runs on Node as well. */
import { Walk } from "../../api/walk.js";
import { Volume } from "../../core/volume.js";
import { errnoOf, FsError, reasonOf } from "../../device/errors.js";
import { formatSize } from "../../encoding/sizes.js";
import { isDirectory } from "../../format/inode.js";
import type { Thread } from "../../threads/thread.js";
import type { Atlas } from "../../tools/inspect/atlas.js";
import type { PointerNode } from "../../tools/inspect/data.js";
import { MemoryImage } from "../memory-image.js";
import { hitRate } from "./commands/volume.js";
import type { Counts, Lab, Outcome } from "./data.js";
import { Machine } from "./machine.js";
import { mapWithOwners } from "./map.js";
import { noCounts } from "./recorder.js";
import { runAside } from "./scheduler.js";
import { COMMANDS, Shell } from "./shell.js";
import { quote, unquote } from "./syntax.js";

const MAX_IMAGE_BYTES = 256 * 1024 * 1024;

const pointerBlocks = (nodes: PointerNode[]): number =>
  nodes.reduce((sum, node) => sum + ("count" in node ? 0 : 1 + pointerBlocks(node.children)), 0);

class OpenLab implements Lab {
  private shell = new Shell(new Machine());
  private isLoaded = false;
  /** Good until the next line runs. */
  private surveyed: Atlas | undefined;

  get directory(): string {
    return this.machine.directory;
  }

  get totals(): Counts {
    return { ...this.machine.recorder.totals };
  }

  get history(): string[] | undefined {
    return this.isLoaded ? undefined : [...this.shell.history];
  }

  async run(line: string): Promise<Outcome> {
    this.surveyed = undefined;
    return this.shell.run(line);
  }

  async complete(line: string): Promise<string[]> {
    const word =
      line.match(/(?:\\.|[^\s;>\\])*/g)!.findLast((found) => found && line.endsWith(found)) ?? "";
    const head = line.slice(0, line.length - word.length);
    if (/(^|;|&&|^help)\s*$/.test(head))
      return [...COMMANDS.keys()]
        .filter((name) => name.startsWith(word))
        .sort()
        .map((name) => `${head}${name} `);
    const typed = unquote(word).replace(/^["']/, "");
    const lead = typed.slice(0, typed.lastIndexOf("/") + 1);
    try {
      return this.lookAt(lead || ".", ({ filesys }, number) => filesys.entries(number))
        .map(({ name, type }) => [lead + name, isDirectory({ mode: type }) ? "/" : " "] as const)
        .filter(([path]) => path.startsWith(typed))
        .map(([path, end]) => head + quote(path) + end)
        .sort();
    } catch (error) {
      if (!errnoOf(error)) throw error;
      return [];
    }
  }

  async map() {
    return mapWithOwners(this.atlas);
  }

  async decode(block: number) {
    if (!Number.isInteger(block) || block < 0)
      throw new FsError("EINVAL", `there is no block ${block}`);
    return this.machine.viewer.decode(this.atlas, block);
  }

  async measure(measure: string, outcomes: Outcome[]): Promise<number> {
    const [, name = "", path = ""] = /^(\S*)\s*(.*)$/s.exec(measure.trim())!;
    const { viewer } = this.machine;
    const sum = noCounts();
    for (const key of Object.keys(sum) as (keyof Counts)[]) {
      for (const { counts } of outcomes) sum[key] += counts[key];
      if (key === name) return sum[key];
    }
    if (name === "hit-rate") return hitRate(sum);
    if (name === "waits") return outcomes.reduce((total, { waits }) => total + waits, 0);
    if (name === "used-blocks") return viewer.live.disk.summary.usedBlocks;
    if (!/^(size|blocks|pointer-blocks|entries)$/.test(name))
      throw new FsError("EINVAL", `there is no measure "${name}"`);
    try {
      const inode = this.lookAt(unquote(path), ({ inodes }, number) => inodes.load(number));
      if (name === "pointer-blocks")
        return pointerBlocks(viewer.inode(inode.number)?.pointers ?? []);
      return name === "entries" ? inode.entryCount : inode[name as "size" | "blocks"];
    } catch (error) {
      throw new FsError(errnoOf(error) ?? "EIO", `cannot measure '${path}': ${reasonOf(error)}`);
    }
  }

  async load(image: Blob): Promise<void> {
    if (image.size > MAX_IMAGE_BYTES) {
      const limit = formatSize(MAX_IMAGE_BYTES);
      const sizes = `${formatSize(image.size)}, and the lab takes at most ${limit}`;
      throw new FsError("EFBIG", `the image is too large: it has ${sizes}`);
    }
    this.start(await MemoryImage.from(image));
  }

  async reset(): Promise<void> {
    this.start();
  }

  /** It commits first. A volume that cannot be mounted is handed out as it is. */
  async exportImage(): Promise<Blob> {
    const { machine } = this;
    const { environment } = machine;
    if (machine.isMounted && machine.mounted.volume.disk.transactions.hasChanges)
      await this.run("sync");
    const image = runAside(MemoryImage.copyOf(machine.image));
    if (machine.isMounted) {
      const volume = await Volume.open(image, { environment, commitIntervalMs: 0 });
      await volume.run(volume.close());
    }
    return image.toBlob();
  }

  private get machine(): Machine {
    return this.shell.machine;
  }

  private get atlas(): Atlas {
    this.surveyed ??= this.machine.viewer.survey().atlas;
    return this.surveyed;
  }

  private start(image?: MemoryImage): void {
    this.shell = new Shell(new Machine(image));
    this.isLoaded = image !== undefined;
    this.surveyed = undefined;
  }

  private lookAt<T>(path: string, use: (volume: Volume, number: number) => Thread<T>): T {
    const { workingDirectory } = this.machine.mounted;
    return this.machine.viewer.look((volume) =>
      new Walk(volume, workingDirectory.number).during(function* (walk) {
        return yield* use(
          volume,
          (yield* walk.resolve(Buffer.from(path), { follow: true })).number,
        );
      }),
    );
  }
}

export async function openLab(): Promise<Lab> {
  return new OpenLab();
}
