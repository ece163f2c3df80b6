/**
 * Which programs examine the files that they list, as `ls -l` does and `find` does not. A listing
 * with attributes saves the first a request for each file, and would make the second wait for
 * inodes that it never asks about. The kernel cannot tell them apart before a directory's first
 * entries, so we learn it from the first directory that each lists.
 */

const CAPACITY = 256;

export class Listers {
  /** By the thread's id. All that are outside the mount's namespace of ids share 0. */
  private readonly examines = new Map<number, boolean>();

  /** Returns whether that thread examines files. */
  noteListing(pid: number): boolean {
    const known = this.examines.get(pid);
    if (known !== undefined) return known;
    if (this.examines.size === CAPACITY) this.examines.delete(this.examines.keys().next().value!);
    this.examines.set(pid, false);
    return false;
  }

  /** Directories do not count, since whoever walks a tree must look those up. */
  noteLookupOfFile(pid: number): void {
    if (this.examines.get(pid) === false) this.examines.set(pid, true);
  }
}
