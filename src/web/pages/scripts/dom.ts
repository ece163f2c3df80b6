/** Finding and making elements. Names are only ever set as text. */
export type Child = Node | string;
type Tags = HTMLElementTagNameMap;

const ITEMS_AT_ONCE = 200;

export const byId = <T extends Element = HTMLElement>(id: string) =>
  document.querySelector<T>(`#${id}`)!;
export const count = (number: number) => number.toLocaleString("en");
export const span = (first: number, length: number) =>
  length === 1 ? `${first}` : `${first}–${first + length - 1}`;

/** Unpacks the data that the page holds. */
export async function readPageData<T>(): Promise<T> {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

export function element<Tag extends keyof Tags>(
  tag: Tag,
  properties: Partial<Tags[Tag]> = {},
  ...children: Child[]
): Tags[Tag] {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const link = (text: string, onclick: () => void) =>
  element("button", { type: "button", className: "link", onclick }, text);
export const row = (tag: "td" | "th", ...cells: Child[]) =>
  element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));

/** Long lists are built a part at a time. */
export function fillList<T>(list: HTMLElement, items: T[], render: (item: T) => Node, from = 0) {
  list.append(...items.slice(from, from + ITEMS_AT_ONCE).map(render));
  const left = items.length - from - ITEMS_AT_ONCE;
  if (left <= 0) return list;
  const button = link(`… ${count(left)} more`, () => {
    more.remove();
    fillList(list, items, render, from + ITEMS_AT_ONCE);
  });
  const more = list.tagName === "TABLE" ? row("td", button) : element("li", {}, button);
  list.append(more);
  return list;
}

/** A list that is built only when it is opened. */
export function branch<T>(label: Node, items: T[], render: (item: T) => Node, open: boolean) {
  const details = element("details", { open }, label);
  const fill = () =>
    details.children.length === 1 && details.append(fillList(element("ul"), items, render));
  details.ontoggle = fill;
  if (open) fill();
  return details;
}
