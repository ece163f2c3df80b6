/**
 * Making, deleting and restoring a snapshot. Each follows a checkpoint at once, with every step
 * kept out, and takes effect with one write of the superblock.
 */
import { FsError } from "../device/errors.js";
import { formatSize } from "../encoding/sizes.js";
import type { Time } from "../encoding/time.js";
import type { Saved } from "../format/snapshots.js";
import type { Thread } from "../threads/thread.js";
import { Catalogue } from "./catalogue.js";
import { isHandedOn } from "./census.js";
import { Chain } from "./chain.js";
import { encodeSaved, SavedList } from "./saved-list.js";
import type { SnapshotStore } from "./store.js";

const NOTHING_SAVED = { saved: SavedList.EMPTY, chain: Chain.EMPTY };

/** It copies nothing: it adds a row to the table. */
export function* addSnapshot(store: SnapshotStore, id: number, name: Buffer, created: Time) {
  const { catalogue, medium } = store;
  const census = yield* store.census();
  const groups = census.summary.initialisedGroups;
  const maps: Buffer[] = [];
  for (let group = 0; group < groups; group++) maps.push((yield* census.liveMap(group))!);
  const places = store.freePlaces(census);
  const snapshots = [...catalogue.snapshots, { id, name, created, groups, ...NOTHING_SAVED }];
  yield* store.publish(yield* Catalogue.write(medium, snapshots, places));
  store.exchange(catalogue.table.blocks, places.given);
  for (const [group, bits] of maps.entries()) {
    store.used.addGroup(group, bits);
    store.kept.addGroup(group, bits);
  }
}

/** The snapshot before it inherits those of its saved blocks that earlier ones read. */
export function* removeSnapshot(store: SnapshotStore, index: number): Thread<void> {
  const { catalogue, medium } = store;
  const census = yield* store.census();
  const places = store.freePlaces(census);
  const snapshots = catalogue.snapshots.toSpliced(index, 1);
  const heir = snapshots[index - 1];
  if (heir) {
    const earlier = yield* census.usedBy(catalogue, 0, index);
    const handed = [...catalogue.snapshots[index]!.saved.entries()].filter(({ block }) =>
      isHandedOn(catalogue, index, earlier, block),
    );
    const chain = yield* heir.chain.extended(medium, encodeSaved(handed), places);
    snapshots[index - 1] = { ...heir, saved: heir.saved.with(handed), chain };
  }
  yield* store.publish(yield* Catalogue.write(medium, snapshots, places));
  yield* store.recount();
}

/**
 * The saved blocks stand in for a log, and a checkpoint brings them home. The superblock says so
 * first, and thus recovery does the same. `forget` drops all that was read of the volume before.
 */
export function* restoreSnapshot(
  store: SnapshotStore,
  index: number,
  room: number,
  forget: () => Thread<void>,
): Thread<void> {
  const plan = yield* store.planRestore(index);
  store.checkWritable();
  const overwritten = [...plan.keys()].filter((block) => store.mustSave(block));
  const lack = overwritten.length > 0 ? store.costOf(overwritten.length) - room : 0;
  if (lack > 0) {
    const size = formatSize(lack * store.medium.layout.blockSize);
    const cause = `keeping the later snapshots through this restore needs ${size} more room`;
    throw new FsError("ENOSPC", `${cause}; delete one of them, or grow the volume`);
  }
  const { snapshots } = store.catalogue;
  const { id } = snapshots[index]!;
  if (overwritten.length > 0) yield* store.save(overwritten, yield* store.census(), id);
  else yield* store.publish(store.catalogue, id);
  store.journal.copies = plan;
  yield* forget();
  yield* store.checkpoint();
  if (index === snapshots.length - 1)
    yield* store.publish(store.catalogue.withNewestList(SavedList.EMPTY, Chain.EMPTY));
  yield* store.recount();
}

/** For a repair: writes every chain anew, with these lists. The snapshots that are lost go. */
export function* rewriteCatalogue(store: SnapshotStore, lists: Saved[][]): Thread<void> {
  const { catalogue, medium } = store;
  const places = store.freePlaces(yield* store.census());
  const snapshots = [];
  for (const [index, entries] of lists.entries()) {
    const chain = yield* Chain.EMPTY.extended(medium, encodeSaved(entries), places);
    snapshots.push({ ...catalogue.snapshots[index]!, saved: SavedList.EMPTY.with(entries), chain });
  }
  yield* store.publish(yield* Catalogue.write(medium, snapshots, places));
  store.flaws = { blocks: [], lost: [] };
  yield* store.recount();
}
