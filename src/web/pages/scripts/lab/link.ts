/** A session's commands in the fragment of a URL, which a browser sends to no server. */
const PREFIX = "#run=";
const MOST_LINES = 200;
const MOST_CHARACTERS = 50_000;

/** Throws if the fragment is not one that `fragmentOf` could have made. */
export function linesIn(fragment: string): string[] {
  const malformed = new Error("This link is malformed, so nothing was run. Ask for it again.");
  if (!fragment.startsWith(PREFIX)) throw malformed;
  let lines: string[];
  try {
    lines = decodeURIComponent(fragment.slice(PREFIX.length)).split("\n").filter(Boolean);
  } catch {
    throw malformed;
  }
  if (lines.length <= MOST_LINES && fragment.length <= MOST_CHARACTERS) return lines;
  throw new Error(
    `That is too much work for a link, which may hold ${MOST_LINES} commands and ` +
      `${MOST_CHARACTERS} characters.`,
  );
}

/** Throws if a page would refuse the link. */
export function fragmentOf(lines: string[]): string {
  const fragment = PREFIX + encodeURIComponent(lines.join("\n"));
  linesIn(fragment);
  return fragment;
}
