/** `pintosfs lab`. */
import type { Command } from "commander";
import { examples } from "../define.js";

export function addLab(program: Command): void {
  program
    .command("lab")
    .description("write a page that runs the filesystem in a browser, with lessons")
    .addHelpText("after", examples("lab -o lab.html", "lab --lesson week1.txt --lesson week2.txt"))
    .option("-o, --output <file>", "where to write the page", "lab.html")
    .option(
      "--lesson <file>",
      "add a lesson of your own; may be repeated",
      (file, earlier: string[] = []) => [...earlier, file],
    )
    .action(async (flags) => (await import("../actions/lab.js")).lab(flags));
}
