/** What the definitions of the commands have in common. */
import { type Command, Option } from "commander";

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  pintosfs ${line}`).join("\n")}`;
}

/**
 * A command that takes an image. `ignored` are flags of its namesake that ask for what it does
 * anyway.
 */
export function define(
  program: Command,
  usage: string,
  description: string,
  samples: string[],
  ignored: string[] = [],
) {
  const command = program
    .command(usage)
    .description(description)
    .addHelpText("after", examples(...samples));
  for (const flag of ignored) command.addOption(new Option(flag).hideHelp());
  return command.option(
    "--offset <size>",
    "where in the image the volume starts, such as 1M or 2048s",
  );
}

/** In these commands -h is not for help. */
export function humanReadable(command: Command): Command {
  return command
    .helpOption("--help")
    .option("-h, --human-readable", "print sizes like 1.5K and 20M");
}
