/**
 * New files of which the kernel holds no whole page, so that no mapping can have stored to them.
 *
 * The kernel gets a whole page in only two ways: it reads one from us, or it keeps one that a
 * program has written from end to end. Under writeback_cache it may do that without telling us, and
 * this table is then of no use. A newer file may take an older one's place, which only costs time.
 */

/** Whoever writes a whole page of a larger size writes one of these too. */
const SMALLEST_PAGE = 4096;
const CAPACITY = 1021;

export class UncachedFiles {
  private readonly nodes = new Uint32Array(CAPACITY);

  has(node: number): boolean {
    return this.nodes[node % CAPACITY] === node;
  }

  noteCreation(node: number): void {
    this.nodes[node % CAPACITY] = node;
  }

  noteRead(node: number): void {
    this.forget(node);
  }

  noteWrite(node: number, offset: number, length: number): void {
    const beforePage = (SMALLEST_PAGE - (offset % SMALLEST_PAGE)) % SMALLEST_PAGE;
    if (length >= beforePage + SMALLEST_PAGE) this.forget(node);
  }

  private forget(node: number): void {
    if (this.has(node)) this.nodes[node % CAPACITY] = 0;
  }
}
