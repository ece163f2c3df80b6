/** `pintosfs help`. */
import type { Command } from "commander";
import { examples } from "../define.js";
import { write } from "../output.js";

export function addHelp(program: Command): void {
  program
    .helpCommand(false)
    .command("help [command]")
    .allowExcessArguments()
    .description("show the manual on a command; `help manual` shows all of it")
    .addHelpText("after", examples("help mount"))
    .action(async (name: string | undefined) => {
      const { manualText } = await import("../text/manual.js");
      const command = program.commands.find(
        (known) => known.name() === name || known.aliases().includes(name!),
      );
      if (name === "manual") return write(manualText());
      if (name && !command) program.error(`unknown command '${name}'`);
      (command ?? program).outputHelp();
      if (command) await write(manualText(command.name()));
    });
}
