/** The two charts of the docs, as SVG. */
const COLOURS = ["#2f7fc1", "#e69f00", "#cc79a7", "#1c2430"];

function svg(width, height, parts) {
  const style = 'font-family="sans-serif" font-size="13" fill="#1c2430"';
  const background = '<rect width="100%" height="100%" fill="#fff"/>';
  return (
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" ` +
    `${style}>\n${[background, ...parts].join("\n")}\n</svg>\n`
  );
}

const at = (number) => Number(number.toFixed(1));
const text = (x, y, words, anchor = "start") =>
  `<text x="${at(x)}" y="${at(y)}" text-anchor="${anchor}">${words}</text>`;
const line = (points, colour, width = 1) =>
  `<polyline points="${points.flat().map(at).join(" ")}" fill="none" stroke="${colour}" ` +
  `stroke-width="${width}"/>`;

/** One bar for each row, from 1x, on a logarithmic scale, with a tick at its goal. */
export function ratioChart(rows) {
  const x = (ratio) => 320 + 85 * Math.log2(ratio);
  const bottom = 40 + rows.length * 24;
  const parts = [
    text(
      10,
      20,
      "Speed of pintosfs against the faster of fuse2fs and ntfs-3g. A black tick marks the goal.",
    ),
  ];
  for (const tick of [0.5, 1, 2, 4, 8, 16]) {
    parts.push(
      line(
        [
          [x(tick), 34],
          [x(tick), bottom],
        ],
        "#d5dae1",
      ),
      text(x(tick), bottom + 16, `${tick}x`, "middle"),
    );
  }
  for (const [index, { name, ratio, goal }] of rows.entries()) {
    const y = 50 + index * 24;
    parts.push(
      text(215, y + 4, name, "end"),
      line(
        [
          [x(1), y],
          [x(ratio), y],
        ],
        COLOURS[ratio < goal ? 1 : 0],
        14,
      ),
    );
    if (goal)
      parts.push(
        line(
          [
            [x(goal), y - 10],
            [x(goal), y + 10],
          ],
          COLOURS[3],
          2,
        ),
      );
    parts.push(text(x(Math.max(ratio, goal ?? 1)) + 6, y + 4, `${ratio.toFixed(2)}x`));
  }
  return svg(780, bottom + 28, parts);
}

/** A panel for each trace: the miss rate of each policy against the size of the cache. */
export function missChart(sizes, traces) {
  const [width, top, bottom] = [270, 56, 250];
  const parts = [];
  for (const [panel, { name, missRates }] of traces.entries()) {
    const left = 48 + panel * width;
    const most = Math.ceil(Math.max(...Object.values(missRates).flat()) * 10) / 10;
    const x = (index) => left + (index * (width - 70)) / (sizes.length - 1);
    const y = (rate) => bottom - (rate / most) * (bottom - top);
    parts.push(
      text(left, top - 12, name),
      text(x((sizes.length - 1) / 2), bottom + 36, "cache slots", "middle"),
    );
    for (const rate of [0, most / 2, most]) {
      parts.push(
        line(
          [
            [x(0), y(rate)],
            [x(sizes.length - 1), y(rate)],
          ],
          "#d5dae1",
        ),
        text(left - 6, y(rate) + 4, `${at(rate * 100)}%`, "end"),
      );
    }
    parts.push(...sizes.map((size, index) => text(x(index), bottom + 18, size, "middle")));
    for (const [policy, rates] of Object.values(missRates).entries()) {
      parts.push(
        line(
          rates.map((rate, index) => [x(index), y(rate)]),
          COLOURS[policy],
          policy === 0 ? 4 : 1.5,
        ),
      );
    }
  }
  parts.push(text(10, 20, "Misses, as a share of accesses:"));
  for (const [policy, name] of Object.keys(traces[0].missRates).entries()) {
    const left = 240 + policy * 90;
    parts.push(
      line(
        [
          [left, 16],
          [left + 22, 16],
        ],
        COLOURS[policy],
        3,
      ),
      text(left + 28, 20, name),
    );
  }
  return svg(traces.length * width + 10, bottom + 46, parts);
}
