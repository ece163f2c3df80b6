/**
 * A map and a set for members that come and go all the time.
 *
 * V8's own leave a deleted member in its chain until the table is rebuilt. In a large one, a member
 * that is added and deleted again and again then costs as much as a search of all the others.
 */

interface Chained<T> {
  block: number;
  nextInBucket: T | undefined;
}

/** From a block to its item: a hash table, chained through the items, which makes no garbage. */
export class BlockTable<T extends Chained<T>> {
  size = 0;
  private bits = 6;
  private buckets: (T | undefined)[] = Array(1 << this.bits).fill(undefined);

  get(block: number): T | undefined {
    let item = this.buckets[this.bucketOf(block)];
    while (item !== undefined && item.block !== block) item = item.nextInBucket;
    return item;
  }

  add(item: T): void {
    if (++this.size > this.buckets.length) this.grow();
    this.chain(item);
  }

  /** The item must be in the table. */
  remove(item: T): void {
    const bucket = this.bucketOf(item.block);
    let before = this.buckets[bucket]!;
    if (before === item) this.buckets[bucket] = item.nextInBucket;
    else {
      while (before.nextInBucket !== item) before = before.nextInBucket!;
      before.nextInBucket = item.nextInBucket;
    }
    this.size--;
  }

  keys(): number[] {
    return this.items().map(({ block }) => block);
  }

  /** The high bits are folded in, for blocks that lie a power of two apart. */
  private bucketOf(block: number): number {
    return (block ^ (block >>> this.bits)) & (this.buckets.length - 1);
  }

  private chain(item: T): void {
    const bucket = this.bucketOf(item.block);
    item.nextInBucket = this.buckets[bucket];
    this.buckets[bucket] = item;
  }

  private grow(): void {
    const items = this.items();
    this.buckets = Array(1 << ++this.bits).fill(undefined);
    for (const item of items) this.chain(item);
  }

  private items(): T[] {
    const items: T[] = [];
    for (let item of this.buckets) for (; item; item = item.nextInBucket) items.push(item);
    return items;
  }
}

/** A set in no order, of items that are in no other. Each knows its own place. */
export class PlacedSet<T extends { place: number }> {
  readonly members: T[] = [];

  /** The item must not be a member. */
  add(item: T): void {
    item.place = this.members.push(item) - 1;
  }

  /** Returns whether it was a member. The last one takes its place. */
  delete(item: T): boolean {
    if (this.members[item.place] !== item) return false;
    const last = this.members.pop()!;
    if (last !== item) this.members[item.place] = last;
    last.place = item.place;
    return true;
  }
}
