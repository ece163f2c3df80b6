process.on("SIGUSR1", () => {});
require("../dist/cli/daemon.cjs");
