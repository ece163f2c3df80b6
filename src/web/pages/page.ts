/**
 * The self-contained pages of `inspect --html` and `trace --html`.
 *
 * Their size does not follow the volume's. The map is a list of runs, and only so many files are
 * listed and so many blocks decoded.
 */
import { gzipSync } from "node:zlib";
import type { Volume } from "../../core/volume.js";
import { isDirectory, isInline } from "../../format/inode.js";
import { readPackageFile } from "../../host/package-file.js";
import type { Thread } from "../../threads/thread.js";
import { Atlas, type Region } from "../../tools/inspect/atlas.js";
import { decodeBlock, originOf } from "../../tools/inspect/decode.js";
import { describeLog, describeVolume, typeName } from "../../tools/inspect/describe.js";
import { sharedRuns } from "../../tools/inspect/snapshot-blocks.js";
import type { Surveyed } from "../../tools/inspect/survey.js";
import type { DecodedPart, InspectData, ListedFile, MapData, MapRun, ReplayData } from "./data.js";

interface PageData {
  inspect: InspectData;
  replay: ReplayData;
}

const MAX_FILES = 100_000;
const MAX_DECODED = { structure: 20_000, contents: 1500 };
/** Of a file's contents, a page has only the first rows of each block. */
const CONTENT_ROWS = 4;
const MAX_FIELDS = 400;
/** To decode a block of a snapshot takes a survey of all its files. Only the newest get one. */
const DECODED_SNAPSHOTS = 4;
/** The checksums look much alike, and do not compress. */
const LAST_TABLE_BLOCK = 7;

/** The blocks of each kind, over the whole volume. */
function countsOf({ taken, volume }: Atlas): Record<string, number> {
  const { layout } = volume.disk;
  const counts: Record<string, number> = {
    superblock: 2,
    summary: 1,
    "free map": layout.groupCount,
    checksums: (layout.groupCount * layout.groupSize) / layout.checksumsPerBlock,
    log: layout.logBlocks,
    ...{ inode: 0, directory: 0, pointers: 0, data: 0, attributes: 0 },
    // The root's block is not among the data blocks.
    free: layout.dataBlocks + 1,
  };
  for (const { role, count } of taken) {
    const kind = /indirect/.test(role) ? "pointers" : role;
    counts[kind] = (counts[kind] ?? 0) + count;
    counts.free! -= count;
  }
  return counts;
}

/** What both pages need to draw the map. */
export function mapOf(atlas: Atlas, isListed: (inode: number) => boolean = () => false): MapData {
  const runs: MapRun[] = [];
  for (const { start, count, role, owner: inode, index } of atlas.regions()) {
    const owner = isListed(inode) ? inode : 0;
    const last = runs.at(-1);
    if (last?.[2] === role && !owner && !last[3]) last[1] += count;
    else
      runs.push(
        owner && index !== undefined
          ? [start, count, role, owner, index]
          : [start, count, role, owner],
      );
  }
  const { disk } = atlas.volume;
  return {
    volume: describeVolume(disk),
    counts: countsOf(atlas),
    runs,
    shared: sharedRuns(disk, atlas.owned),
  };
}

function* decodeSome(atlas: Atlas, regions: Region[]): Thread<Record<number, DecodedPart>> {
  const { disk } = atlas.volume;
  const log = yield* describeLog(disk);
  const logEnd = log.at(-1)?.blocks.at(-1)?.at ?? 0;
  const lastTable = disk.layout.checksumBlock(atlas.owned.at(-1)?.start ?? 0);
  const isWorthIt = (role: string, block: number) => {
    if (role === "checksums") return block <= Math.min(lastTable, LAST_TABLE_BLOCK);
    return role !== "free" && (role !== "log" || block <= logEnd);
  };
  const decoded: Record<number, DecodedPart> = {};
  const surveyed = disk.monitor.snapshots.catalogue.snapshots.slice(-DECODED_SNAPSHOTS);
  const left = { ...MAX_DECODED };
  for (const { start, count, role } of regions) {
    const kind = /^(data|held|saved copy)$/.test(role) ? "contents" : "structure";
    for (
      let block = start;
      block < start + count && left[kind] > 0 && isWorthIt(role, block);
      block++, left[kind]--
    ) {
      const origin = yield* originOf(atlas, block);
      if (origin && !surveyed.includes(origin)) continue;
      const whole = yield* decodeBlock(atlas, block, log);
      let rows = 0;
      const fields = whole.fields
        .filter(({ name }) => !/^(bytes|contents)$/.test(name) || rows++ < CONTENT_ROWS)
        .slice(0, MAX_FIELDS);
      decoded[block] = {
        ...whole,
        fields,
        ...(fields.length < whole.fields.length && { isCut: true }),
      };
    }
  }
  return decoded;
}

export function* renderPage(volume: Volume, name: string): Thread<string> {
  const files: ListedFile[] = [];
  const listed = new Set<number>();
  let [omitted, inlineDirectories] = [0, 0];
  const list = ({ number, parent, name: entry, inode, pointers, error }: Surveyed): void => {
    if (inode && isDirectory(inode) && isInline(inode)) inlineDirectories++;
    if (files.length === MAX_FILES) return void omitted++;
    listed.add(number);
    const about = inode && {
      type: typeName(inode),
      size: inode.size,
      inline: isInline(inode),
      pointers,
    };
    files.push({ inode: number, parent, name: entry.toString(), ...about, error });
  };
  const atlas = yield* new Atlas(volume).fill(list);
  const decoded = yield* decodeSome(atlas, atlas.regions());
  const map = mapOf(atlas, (inode) => listed.has(inode));
  return assemble("inspect", { name, ...map, files, omitted, inlineDirectories, decoded });
}

/**
 * Puts the data into a page that `scripts/bundle.js` has built. It is compressed, which also keeps
 * any name from closing the element that holds it.
 */
export function assemble<Page extends keyof PageData>(page: Page, data: PageData[Page]): string {
  const packed = gzipSync(JSON.stringify(data)).toString("base64");
  return readPackageFile(`dist/web/pages/${page}.html`).replace(
    "<!-- data -->",
    () => `<script id="data" type="text/plain">${packed}</script>`,
  );
}
