/** `pintosfs help`: the man page as plain text, for where man cannot find it. */
import { readPackageFile } from "../../host/package-file.js";

const WIDTH = 80;

function plain(line: string): string {
  const [, macro, rest = ""] = /^\.(\w+) ?(.*)$/.exec(line) ?? [];
  const words = [...rest.matchAll(/"([^"]*)"|\S+/g)].map(([word, quoted]) => quoted ?? word);
  const text = macro ? words.join(/^[BIR]{2}$/.test(macro) ? "" : " ") : line;
  return text
    .replace(/\\f.|\\&/g, "")
    .replaceAll("\\-", "-")
    .replaceAll("\\e", "\\");
}

function wrapped(text: string, indent: string): string[] {
  return (
    text.match(new RegExp(`\\S.{0,${WIDTH - indent.length - 1}}(?= |$)|\\S+`, "g")) ?? []
  ).map((line) => indent + line);
}

/** The part on one command, or with no name all of it. */
export function manualText(command?: string): string {
  const page = readPackageFile("docs/pintosfs.1");
  const parts = page.split(/^(?=\.S[SH] )/m).slice(1);
  const chosen = parts.filter((part) => !command || part.split(/\s/, 2)[1] === command);
  const paragraphs = chosen
    .join("")
    .split(/^(?=\.(?:S[SH]|TP|PP|br)\b)/m)
    .flatMap((paragraph) => {
      const [opening = "", ...lines] = paragraph.trimEnd().split("\n");
      const body = lines.map(plain).filter(Boolean);
      if (lines.includes(".nf"))
        return [
          "",
          ...(/^\.S/.test(opening) ? [plain(opening)] : []),
          ...body.map((line) => `    ${line}`),
        ];
      if (opening === ".TP") return [`  ${body[0]}`, ...wrapped(body.slice(1).join(" "), "      ")];
      return [
        "",
        ...(/^\.S/.test(opening) ? [plain(opening)] : []),
        ...wrapped(body.join(" "), "  "),
      ];
    });
  return `${paragraphs.join("\n")}\n`;
}
