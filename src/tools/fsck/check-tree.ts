/** Walks directories from the top down, and checks names, types, cycles and link counts. */
import { writeEmptyDirectory } from "../../core/directory.js";
import { writeEmptyRoot } from "../../core/format-volume.js";
import { hasBit, setBit } from "../../format/bitmap.js";
import type { Entry } from "../../format/directory-node.js";
import { isDirectory, typeOf } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { checkIndex } from "./check-index.js";
import { type CheckedInode, InodeChecker } from "./check-inode.js";
import type { Findings } from "./findings.js";

interface Pending {
  checked: CheckedInode;
  path: string;
  parent: number | undefined;
}

export class TreeChecker {
  readonly inodes: InodeChecker;
  /** One bit for each block that was reached as an inode. */
  private readonly reached: Buffer;
  /** Only files that have, or say that they have, other than one name. */
  private readonly linked = new Map<number, { path: string; recorded: number; found: number }>();
  private readonly pending: Pending[] = [];

  constructor(private readonly findings: Findings) {
    this.inodes = new InodeChecker(findings);
    this.reached = Buffer.alloc(findings.claimed.length);
  }

  hasReached(number: number): boolean {
    return hasBit(this.reached, number);
  }

  async checkRoot(): Promise<void> {
    const { findings } = this;
    const { shape, environment } = findings.parts.store;
    if (await this.checkFrom(ROOT_INODE, "/", ROOT_INODE)) return;
    findings.rewrite(ROOT_INODE, (data) => writeEmptyRoot(data, shape, environment.now()));
    findings.inodeCount++;
  }

  /** Checks an inode and all beneath it. Returns false if there is nothing to save. */
  async checkFrom(number: number, path: string, parent?: number): Promise<boolean> {
    const checked = await this.reach(number, path, parent);
    for (let next = this.pending.pop(); next; next = this.pending.pop())
      await this.checkDirectory(next);
    return checked !== undefined;
  }

  /** Call it when every name has been seen. */
  checkLinkCounts(): void {
    for (const [number, { path, recorded, found }] of this.linked) {
      if (recorded === found) continue;
      if (!this.findings.rescued.has(number))
        this.findings.report(`has ${found} names, but counts ${recorded}`, path);
      this.findings.patchInode(number, (saved) => Object.assign(saved, { links: found }));
    }
  }

  private async reach(number: number, path: string, parent: number | undefined) {
    const checked = await this.inodes.check(number, path);
    if (!checked) return undefined;
    setBit(this.reached, number);
    const { inode } = checked;
    if (isDirectory(inode)) this.pending.push({ checked, path, parent });
    else if (inode.links !== 1) this.linked.set(number, { path, recorded: inode.links, found: 1 });
    return checked;
  }

  /** Returns the type that the entry should have, or undefined if it must go. */
  private async checkEntry(
    { target }: Entry,
    path: string,
    parent: number,
  ): Promise<number | undefined> {
    const { findings } = this;
    if (
      target === ROOT_INODE ||
      (findings.parts.store.layout.isData(target) && this.hasReached(target))
    ) {
      const inode = target === ROOT_INODE ? undefined : await findings.parts.inodes.load(target);
      if (!inode || isDirectory(inode))
        findings.report("is a second name for a directory, or a cycle", path);
      else if (findings.rescued.has(target))
        findings.report("is another name of a damaged file", path);
      else {
        if (!this.linked.has(target)) this.linked.set(target, { path, recorded: 1, found: 1 });
        this.linked.get(target)!.found++;
        return typeOf(inode);
      }
      return undefined;
    }
    const checked = await this.reach(target, path, parent);
    if (!checked) return undefined;
    if (!checked.isDamaged || isDirectory(checked.inode)) return typeOf(checked.inode);
    findings.rescued.set(target, path);
    return undefined;
  }

  private async checkDirectory({ checked, path, parent }: Pending): Promise<void> {
    const { findings } = this;
    const { inode } = checked;
    let { entries, isSound } = await checkIndex(findings, checked, path, parent);
    const kept: Entry[] = [];
    for (const entry of entries) {
      const entryPath = `${path === "/" ? "" : path}/${entry.name}`;
      const type = await this.checkEntry(entry, entryPath, inode.number);
      if (type !== undefined) kept.push({ ...entry, type });
      if (type !== undefined && type !== entry.type)
        findings.report("has the wrong type in its directory", entryPath);
      isSound &&= type === entry.type;
    }

    const links = 2 + kept.filter(({ type }) => isDirectory({ mode: type })).length;
    if (links !== inode.links) {
      if (isSound) findings.report(`should have ${links} links, but counts ${inode.links}`, path);
      findings.patchInode(inode.number, (saved) => Object.assign(saved, { links }));
    }
    if (isSound) return;
    for (const { block } of checked.pointers) findings.unclaim(block);
    findings.refills.set(inode.number, kept);
    findings.patchInode(inode.number, (saved, data) => {
      saved.blocks = 0;
      writeEmptyDirectory(data, findings.parts.store.shape, saved, parent ?? ROOT_INODE);
    });
  }
}
