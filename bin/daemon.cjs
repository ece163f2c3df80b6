require("./load.cjs")("daemon");
