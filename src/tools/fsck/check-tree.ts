/** Walks directories from the top down, and checks names, types, cycles and link counts. */

import { compareTimes } from "../../encoding/time.js";
import { hasBit, setBit } from "../../format/bitmap.js";
import { writeEmptyDirectory } from "../../format/directory-node.js";
import { type Inode, isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import type { Thread } from "../../threads/thread.js";
import { checkDirectory, type Listing } from "./check-directory.js";
import type { FileChecker, Name } from "./check-files.js";
import { admit, type Examined, examine } from "./check-inode.js";
import type { Findings } from "./findings.js";

type Entry = Listing["entries"][number];

interface Directory {
  inode: Inode;
  path: string;
  parent: number | undefined;
  /** Whether it hangs from an inode that has lost its name, and may even have been deleted. */
  isAdrift: boolean;
  subdirectories: number;
  /** Kept only if it must be written anew. */
  entries?: Entry[];
}

export class TreeChecker {
  /** Whether a directory, or part of one, is gone. Only then can a live inode have no name. */
  hasLostNames = false;
  /** One bit for each block that was reached as an inode. */
  private readonly reached: Buffer;
  /** Those that need mending. */
  private readonly directories: Directory[] = [];
  private readonly pending: Directory[] = [];
  /** Entries from damaged blocks. They count only for an inode that no better name leads to. */
  private readonly doubtful: [Directory, Entry][] = [];
  /** The blocks of the directories that will be written anew. */
  private readonly unneeded: number[] = [];
  private readonly scratch: Buffer;

  constructor(
    private readonly findings: Findings,
    private readonly files: FileChecker,
    private readonly onProgress: () => void,
  ) {
    this.reached = Buffer.alloc(findings.claimed.length);
    this.scratch = Buffer.alloc(findings.layout.blockSize);
  }

  hasReached(number: number): boolean {
    return hasBit(this.reached, number);
  }

  /** Checks a sound inode and all beneath it. */
  *checkFrom(examined: Examined, path: string, isAdrift: boolean): Thread<void> {
    yield* this.reach(examined, path, undefined, isAdrift);
    for (;;) {
      const directory = this.pending.pop();
      const deferred = directory ? undefined : this.doubtful.pop();
      if (directory) yield* this.checkEntries(directory);
      else if (deferred) yield* this.checkEntry(...deferred);
      else return;
    }
  }

  /** Call it when every name has been seen. */
  finish(): void {
    const { findings } = this;
    for (const block of this.unneeded) findings.unclaim(block);
    for (const { inode, path, parent, subdirectories, entries } of this.directories) {
      const links = 2 + subdirectories;
      const hasCause = entries || findings.drops.has(inode.number);
      if (links !== inode.links && !hasCause)
        findings.report(`should have ${links} links, but counts ${inode.links}`, path);
      if (links !== inode.links) findings.patchInode(inode.number, { links });
      if (!entries) continue;
      findings.refills.set(inode.number, entries);
      findings.patchInode(inode.number, (saved, data) => {
        saved.blocks = 0;
        writeEmptyDirectory(data, findings.shape, saved, parent ?? ROOT_INODE);
      });
    }
  }

  private *reach(
    examined: Examined,
    path: string,
    name: Name | undefined,
    isAdrift: boolean,
  ): Thread<void> {
    const { inode } = examined;
    setBit(this.reached, inode.number);
    yield* admit(this.findings, examined, path);
    if (!isDirectory(inode)) return yield* this.files.add(examined, path, name, isAdrift);
    const parent = inode.number === ROOT_INODE ? ROOT_INODE : name?.parent;
    this.pending.push({ inode, path, parent, isAdrift, subdirectories: 0 });
  }

  private *checkEntries(directory: Directory): Thread<void> {
    const { findings } = this;
    const { inode, path, parent } = directory;
    const { entries, blocks, isSound } = yield* checkDirectory(
      findings,
      yield* examine(findings, inode.number),
      path,
      parent,
    );
    this.hasLostNames ||= !isSound;
    this.onProgress();
    let hasRightTypes = true;
    // In the order of the disk, which is quicker to read than that of the hashes.
    for (const entry of entries.sort((a, b) => a.target - b.target)) {
      const { type } = entry;
      if (entry.isDoubtful) this.doubtful.push([directory, entry]);
      else yield* this.checkEntry(directory, entry);
      hasRightTypes &&= entry.type === type;
    }
    const isWhole = isSound && hasRightTypes;
    if (!isWhole || inode.links !== 2 + directory.subdirectories) this.directories.push(directory);
    if (isWhole) return;
    directory.entries = entries;
    for (const block of blocks) this.unneeded.push(block);
  }

  /** Sets the entry's type right, or has the entry dropped. */
  private *checkEntry(directory: Directory, entry: Entry): Thread<void> {
    const { findings } = this;
    const { target, isDoubtful } = entry;
    const path = `${directory.path === "/" ? "" : directory.path}/${entry.name}`;
    const name = { parent: directory.inode.number, name: entry.name.toString("latin1"), path };
    const drop = (message?: string): void => {
      if (message) findings.report(message, path);
      if (!directory.isAdrift) findings.lost.add(path);
      this.hasLostNames ||= entry.type === TYPE.directory;
      findings.dropName(name.parent, name.name);
    };
    const isAgain =
      target === ROOT_INODE || (findings.layout.isData(target) && this.hasReached(target));
    const objection = !isAgain && findings.objectionTo(target, isDoubtful || directory.isAdrift);
    if (objection) return drop(objection);
    const examined = yield* examine(findings, target, this.scratch);
    const { inode, fault } = examined;
    if (fault) findings.reject(examined, fault, path);
    if (fault) return drop();
    if (isAgain && isDirectory(inode)) return drop("is a second name for a directory, or a cycle");

    // An old entry may lead to a number that has since been given to another file.
    const mayBeOld = isDoubtful || directory.isAdrift || findings.doubts("lostCommit");
    const isReused =
      mayBeOld && (compareTimes(inode.birthtime, directory.inode.ctime) > 0 || inode.links === 0);
    const isSpare = isAgain && (isDoubtful || directory.isAdrift) && !this.files.lacksNames(inode);
    if (isReused || isSpare) return drop("is an old name, of a file that is gone");

    if (entry.type !== typeOf(inode)) findings.report("has the wrong type in its directory", path);
    entry.type = typeOf(inode);
    if (isDirectory(inode)) directory.subdirectories++;
    if (isAgain) this.files.addName(inode, name);
    else yield* this.reach(examined, path, name, directory.isAdrift);
  }
}
