/** The parts of the core that the operations on names and on files are built from. */
import { BlockMap } from "./block-map.js";
import { Contents } from "./contents.js";
import { Directories } from "./directory.js";
import { InodeTable } from "./inode-table.js";
import { Orphans } from "./orphans.js";
import type { Store } from "./store.js";
import { Xattrs } from "./xattrs.js";

export type Parts = ReturnType<typeof assemble>;

export function assemble(store: Store) {
  const inodes = new InodeTable(store);
  const map = new BlockMap(store);
  const contents = new Contents(store, map);
  const directories = new Directories(store, map, contents);
  const xattrs = new Xattrs(store, inodes);
  const orphans = new Orphans(store, inodes, map, directories, xattrs);
  inodes.reclaim = (number) => {
    if (store.writable) store.inBackground(() => orphans.destroy(number));
  };
  return { store, inodes, map, contents, directories, xattrs, orphans };
}
