/** The two charts of the docs, as SVG. */
const COLOURS = ["#2f7fc1", "#e69f00", "#cc79a7", "#1c2430"];
const GRID = "#d5dae1";

function svg(width: number, height: number, parts: string[]): string {
  const style = 'font-family="sans-serif" font-size="13" fill="#1c2430"';
  const background = '<rect width="100%" height="100%" fill="#fff"/>';
  return (
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" ` +
    `${style}>\n${[background, ...parts].join("\n")}\n</svg>\n`
  );
}

const at = (number: number) => Number(number.toFixed(1));
const text = (x: number, y: number, words: string | number, anchor = "start") =>
  `<text x="${at(x)}" y="${at(y)}" text-anchor="${anchor}">${words}</text>`;
const line = (coordinates: number[], colour: string | undefined, width = 1) =>
  `<polyline points="${coordinates.map(at).join(" ")}" fill="none" stroke="${colour}" ` +
  `stroke-width="${width}"/>`;

/** For each row, a bar for a new mount and one for a mount at work, on a logarithmic scale. */
export function ratioChart(rows: { name: string; ratios: number[] }[]): string {
  const x = (ratio: number) => 310 + 68 * Math.log2(ratio);
  const bottom = 60 + rows.length * 34;
  const parts = [text(10, 20, "Speed of pintosfs against the faster of fuse2fs and ntfs-3g")];
  for (const [index, name] of ["a new mount", "a mount that has been at work"].entries()) {
    const left = 10 + index * 130;
    parts.push(line([left, 38, left + 22, 38], COLOURS[index], 10), text(left + 28, 42, name));
  }
  for (const tick of [0.5, 1, 2, 4, 8, 16, 32, 64]) {
    parts.push(
      line([x(tick), 54, x(tick), bottom], GRID),
      text(x(tick), bottom + 16, `${tick}x`, "middle"),
    );
  }
  for (const [row, { name, ratios }] of rows.entries()) {
    parts.push(text(215, 80 + row * 34, name, "end"));
    for (const [index, ratio] of ratios.filter(Number.isFinite).entries()) {
      const y = 69 + row * 34 + index * 13;
      parts.push(line([x(1), y, x(ratio), y], COLOURS[index], 11));
      parts.push(text(x(Math.max(ratio, 1)) + 6, y + 4, ratio.toFixed(2)));
    }
  }
  return svg(780, bottom + 28, parts);
}

export interface Panel {
  name: string;
  /** For each policy, at each size. */
  missRates: Record<string, number[]>;
}

/** A panel for each trace: the miss rate of each policy against the size of the cache. */
export function missChart(sizes: number[], traces: Panel[]): string {
  const [width, top, bottom] = [270, 56, 250];
  const parts: string[] = [];
  for (const [panel, { name, missRates }] of traces.entries()) {
    const left = 48 + panel * width;
    const most = Math.ceil(Math.max(...Object.values(missRates).flat()) * 10) / 10;
    const x = (index: number) => left + (index * (width - 70)) / (sizes.length - 1);
    const y = (rate: number) => bottom - (rate / most) * (bottom - top);
    parts.push(
      text(left, top - 12, name),
      text(x((sizes.length - 1) / 2), bottom + 36, "cache slots", "middle"),
    );
    for (const rate of [0, most / 2, most]) {
      parts.push(
        line([x(0), y(rate), x(sizes.length - 1), y(rate)], GRID),
        text(left - 6, y(rate) + 4, `${at(rate * 100)}%`, "end"),
      );
    }
    parts.push(...sizes.map((size, index) => text(x(index), bottom + 18, size, "middle")));
    for (const [policy, rates] of Object.values(missRates).entries()) {
      parts.push(
        line(
          rates.flatMap((rate, index) => [x(index), y(rate)]),
          COLOURS[policy],
          policy === 0 ? 4 : 1.5,
        ),
      );
    }
  }
  parts.push(text(10, 20, "Misses, as a share of accesses:"));
  for (const [policy, name] of Object.keys(traces[0]!.missRates).entries()) {
    const left = 240 + policy * 90;
    parts.push(line([left, 16, left + 22, 16], COLOURS[policy], 3), text(left + 28, 20, name));
  }
  return svg(traces.length * width + 10, bottom + 46, parts);
}
