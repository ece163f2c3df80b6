/** A block's fields, with the bytes and the value of each. */
import type { Decoded } from "../../../../tools/inspect/data.js";
import { element, row } from "../dom.js";
import { kindOf, swatch } from "./kinds.js";

const BYTES_SHOWN = 16;

export function drawDecodedBlock(into: Element, decoded: Decoded, role: string): void {
  const rows = decoded.fields.map(({ offset, size, name, value, bytes }) => {
    const hex = bytes.replace(/..(?!$)/g, "$& ") + (size > BYTES_SHOWN ? " …" : "");
    return row("td", `${offset}`, element("code", {}, hex), name, value);
  });
  into.replaceChildren(
    element("h2", {}, swatch(kindOf(role)), `Block ${decoded.block}: ${decoded.label}`),
    element("p", {}, decoded.notes.join(" ")),
    rows.length > 0
      ? element("table", {}, row("th", "offset", "bytes", "field", "value"), ...rows)
      : "",
  );
}
