/** Timing, and the tables that report it. */

/** The contender that does the same work with no filesystem. */
export const LIMIT = "bare";

export async function seconds(work: () => unknown): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

/**
 * Whoever goes first pays for memory that nobody has touched lately, and the others for what the
 * one before has left to do. So they take turns, and every other round runs backwards.
 */
export function rotated<T>(items: T[], by: number): T[] {
  const [first, ...rest] = items.map((_, index) => items[(index + by) % items.length]!);
  return [first!, ...(by % 2 ? rest.reverse() : rest)];
}

export function markdownTable([head = [], ...rows]: (string | number)[][]): string {
  return [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n");
}

function cell(rates: number[] | undefined): string {
  if (!rates) return "";
  const middle = median(rates);
  const spread = (Math.max(...rates) - Math.min(...rates)) / 2 / middle;
  return `${Number(middle.toPrecision(3)).toLocaleString("en")} ±${Math.round(spread * 100)}%`;
}

/** For each row and each contender, the rates of all rounds. */
export class Rates {
  private readonly rows = new Map<string, Map<string, number[]>>();

  add(row: string, contender: string, rate: number): void {
    const rates = this.rows.get(row) ?? new Map<string, number[]>();
    this.rows.set(row, rates.set(contender, [...(rates.get(contender) ?? []), rate]));
  }

  get names(): string[] {
    return [...this.rows.keys()];
  }

  /** How many times as fast one contender is as the fastest of some others. */
  ratio(row: string, ours: string, peers: string[]): number {
    const middle = (name: string) => median(this.rows.get(row)?.get(name) ?? []);
    return middle(ours) / Math.max(...peers.map(middle));
  }

  /**
   * The first of `builds` beside its peers and its limit, as docs/performance.md shows it. Each
   * further build gets a table of its own, beside the first.
   */
  table(title: string, builds: string[], peersOf: (row: string) => string[]): string {
    const [ours = "", ...others] = builds;
    const all = [...this.rows.values()].flatMap((row) => [...row.keys()]);
    const rivals = [...new Set(all)].filter((name) => !builds.includes(name) && name !== LIMIT);
    const beside = (shown: string[], peersOf: (row: string) => string[], hasLimit: boolean) => {
      const columns = [ours, ...shown, ...(hasLimit ? [LIMIT] : [])];
      const lines = [...this.rows].map(([row, rates]) => [
        row,
        ...columns.map((name) => cell(rates.get(name))),
        ...(hasLimit ? [ours, LIMIT] : [ours]).map((name) =>
          this.ratio(row, name, peersOf(row)).toFixed(2).replace("NaN", ""),
        ),
      ]);
      const head = [title, ...columns, "ratio", ...(hasLimit ? ["limit"] : [])];
      return `${markdownTable([head, ...lines])}\n`;
    };
    const comparisons = others.map((other) => beside([other], () => [other], false));
    return [beside(rivals, peersOf, all.includes(LIMIT)), ...comparisons].join("\n");
  }
}
