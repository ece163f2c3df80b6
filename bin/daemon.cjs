require("../dist/cli/daemon.cjs");
