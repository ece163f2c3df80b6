#!/usr/bin/env node
const args = process.argv.slice(2);
// mount(8) gives no command. It runs us through mount.fuse, or by a link named like that.
const isHelper =
  /\/mount\.[^/]*$/.test(process.argv[1]) || (args[0] !== "mount" && args[2] === "-o");
const mountArgs = isHelper ? args : args[0] === "mount" && args.slice(1);
// Left alone, this signal would open Node's debugger on a port.
process.on("SIGUSR1", () => {});
const daemon = mountArgs ? require("../dist/daemon/launch.cjs").daemonFor(mountArgs) : undefined;
require("../dist/cli/main.cjs").main(args, daemon, isHelper);
