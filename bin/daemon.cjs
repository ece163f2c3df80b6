process.on("SIGUSR1", () => {});
require("../dist/daemon/main.cjs");
