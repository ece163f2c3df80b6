/** Cuts a line into commands like a shell: quotes, backslashes, `>`, `>>`, `;`, `&&` and `#`. */

export interface Command {
  words: string[];
  redirects: { path: string; appends: boolean }[];
  /** It follows `&&`, and so runs only after a success. */
  isConditional?: boolean;
}

/** A mistake in what was typed. Its message is fit to print. */
export class Mistake extends Error {}

const OPERATOR = /\d+>|&>|>>|&&|[>;|<]/;
const WORD = /(?:[^\s>;|<'"\\&]|&(?!&)|\\.?|'[^']*'|"(?:[^"\\]|\\.)*")+/;
const TOKEN = new RegExp(`\\s+|#.*|(${OPERATOR.source})|(${WORD.source})|(.)`, "gs");
const QUOTED = /\\(.)|'([^']*)'|"((?:[^"\\]|\\.)*)"/gs;

export function unquote(word: string): string {
  return word.replace(
    QUOTED,
    (_, escaped, single, double) => escaped ?? single ?? double.replace(/\\(["\\$`])/g, "$1"),
  );
}

export const quote = (name: string) => name.replace(/[\s>;|<'"\\&#]/g, "\\$&");

export function parse(line: string): Command[] {
  const commands: Command[] = [{ words: [], redirects: [] }];
  const unexpected = (token: string) =>
    new Mistake(`syntax error near unexpected token \`${token}'`);
  const lacking = (token: string) =>
    new Mistake(`this shell has no \`${token}'; put quotes around a name that has one`);
  const isEmpty = ({ words, redirects }: Command) => words.length + redirects.length === 0;
  let redirect: string | undefined;
  for (const [, operator, word, stray] of line.matchAll(TOKEN)) {
    const command = commands.at(-1)!;
    if (stray) throw new Mistake(`unexpected EOF while looking for matching \`${stray}'`);
    if (word) {
      if (redirect && word.startsWith("&")) throw lacking(redirect + word);
      if (redirect) command.redirects.push({ path: unquote(word), appends: redirect === ">>" });
      else command.words.push(unquote(word));
      redirect = undefined;
    } else if (operator) {
      if (/[|<]|[\d&]>/.test(operator)) throw lacking(operator);
      if (operator.startsWith(">") && !redirect) redirect = operator;
      else if (redirect || isEmpty(command)) throw unexpected(operator);
      else commands.push({ words: [], redirects: [], isConditional: operator === "&&" });
    }
  }
  const last = commands.at(-1)!;
  if (redirect || (last.isConditional && isEmpty(last))) throw unexpected("newline");
  return commands.filter((command) => !isEmpty(command));
}
