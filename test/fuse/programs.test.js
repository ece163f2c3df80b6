import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { setXattr } from "../../dist/host/linux/metadata.js";
import {
  listing,
  mounted,
  mountTest,
  npmDirectory,
  REPOSITORY,
  run,
  start,
} from "../support/mounts.js";
import { noise, scratch, testEachProfile } from "../support/test.js";

/** A test whose programs run in the root of a mount, which fsck then checks. */
function programTest(name, body) {
  mountTest(name, async (t) => {
    const volume = mounted(t, { size: "2G" });
    await body((command, ...args) => run(command, args, { cwd: volume.directory }), volume, t);
    volume.finish();
  });
}

testEachProfile(
  "cp -a of npm's directory is the same after a remount",
  (t, profile) => {
    const volume = mounted(t, { profile });
    const source = npmDirectory();
    run("cp", ["-a", source, volume.path("npm")]);
    fs.symlinkSync("npm/bin", volume.path("link"));
    volume.remount();
    run("diff", ["-r", source, volume.path("npm")]);
    assert.deepEqual(listing(volume.path("npm")), listing(source));
    assert.equal(fs.readlinkSync(volume.path("link")), "npm/bin");
    volume.finish();
  },
  mountTest,
);

testEachProfile(
  "D6: a copy of node runs from the mount, by a relative path",
  (t, profile) => {
    const volume = mounted(t, { profile });
    fs.mkdirSync(volume.path("bin"));
    run("cp", [process.execPath, volume.path("bin/node")]);
    volume.remount();
    assert.equal(run("../bin/./node", ["-p", "6 * 7"], { cwd: volume.path("bin") }), "42\n");
    volume.finish();
  },
  mountTest,
);

programTest(
  "git clones this repository, commits, collects garbage and finds no fault",
  (shell, volume) => {
    shell("git", "-c", "safe.directory=*", "clone", "-q", "--no-hardlinks", REPOSITORY, "clone");
    const git = (...args) =>
      shell(
        "git",
        "-C",
        "clone",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.com",
        ...args,
      );
    fs.writeFileSync(volume.path("clone/new"), noise(100_000));
    git("add", "new");
    git("commit", "-qm", "Add a file");
    git("gc", "-q");
    volume.remount();
    git("fsck", "--full", "--strict");
    assert.equal(git("status", "--porcelain"), "");
  },
);

programTest("sqlite3 in WAL mode takes two writers", async (shell, volume, t) => {
  assert.equal(
    shell("sqlite3", "db", "pragma journal_mode=wal; create table t(who, payload)"),
    "wal\n",
  );
  const writer = (who) => {
    const inserts = `insert into t values(${who}, randomblob(3000));`.repeat(300);
    return start(t, "sqlite3", ["-cmd", ".timeout 60000", volume.path("db"), inserts]).ended;
  };
  assert.deepEqual(await Promise.all([writer(1), writer(2)]), [
    [0, null],
    [0, null],
  ]);
  volume.remount();
  assert.equal(
    shell("sqlite3", "db", "pragma integrity_check; select count(*) from t"),
    "ok\n600\n",
  );
});

programTest(
  "rsync -aHX copies nothing the second time, and tar finds no difference",
  (shell, volume, t) => {
    const source = join(scratch(t), "tree");
    run("cp", ["-a", join(npmDirectory(), "lib"), source]);
    fs.linkSync(join(source, "npm.js"), join(source, "hard"));
    fs.symlinkSync("npm.js", join(source, "soft"));
    fs.lutimesSync(join(source, "soft"), 1000, 1000);
    setXattr(join(source, "hard"), "user.note", Buffer.from("kept"));
    assert.notEqual(shell("rsync", "-aHXi", source, "."), "");
    shell("tar", "--format=posix", "-cf", "tree.tar", "tree");
    fs.mkdirSync(volume.path("out"));
    shell("tar", "-xf", "tree.tar", "-C", "out");
    volume.remount();
    assert.equal(shell("rsync", "-aHXic", source, "."), "");
    assert.deepEqual(listing(volume.path("out/tree")), listing(source));
    shell("diff", "-r", source, "out/tree");
  },
);

programTest("make -j4 builds nothing the second time", (shell, volume) => {
  const names = [..."abcdefgh"];
  for (const name of names)
    fs.writeFileSync(volume.path(`${name}.c`), `int ${name}(void) { return 1; }\n`);
  fs.writeFileSync(volume.path("main.c"), "int main(void) { return 0; }\n");
  fs.writeFileSync(
    volume.path("Makefile"),
    `main: main.o ${names.map((name) => `${name}.o`).join(" ")}\n`,
  );
  shell("make", "-j4");
  shell("./main");
  shell("make", "--question");
  volume.remount();
  shell("make", "--question");
});

programTest("npm ci installs this project's dependencies", (shell, volume) => {
  for (const name of ["package.json", "package-lock.json"])
    fs.copyFileSync(join(REPOSITORY, name), volume.path(name));
  shell("npm", "ci", "--prefer-offline", "--ignore-scripts", "--omit=dev");
  assert.equal(shell(process.execPath, "-p", "typeof require('koffi').load"), "function\n");
});

programTest("fio verifies what it wrote, buffered, direct and mapped", (shell) => {
  const job = (name, ...options) => [`--name=${name}`, ...options];
  const report = shell(
    "fio",
    ...[
      "--size=16m",
      "--rw=randwrite",
      "--bsrange=1k-128k",
      "--verify=crc32c",
      "--verify_fatal=1",
      "--end_fsync=1",
    ],
    ...job("buffered"),
    ...job("direct", "--direct=1", "--ioengine=libaio", "--iodepth=8"),
    ...job("mapped", "--ioengine=mmap"),
  );
  assert.equal(report.match(/err= 0/g).length, 3);
});

programTest("dbench runs", (shell) => {
  const report = shell("dbench", "-D", ".", "-t", "3", "2");
  assert.match(report, /Throughput/);
  assert.doesNotMatch(report, /ERROR|Child failed|expected/);
});

programTest("the filesystem stressors of stress-ng pass", (shell) => {
  const stressors =
    "chmod chown dentry dir dirdeep fallocate filename flock fpunch getdent hdd link " +
    "mknod rename symlink utime xattr";
  const bounds = ["--hdd-bytes", "32m", "--fallocate-bytes", "32m"];
  const each = stressors.split(" ").flatMap((name) => [`--${name}`, "1"]);
  assert.match(
    shell(
      "stress-ng",
      "--temp-path",
      ".",
      "--verify",
      "--timeout",
      "3",
      "--stdout",
      ...bounds,
      ...each,
    ),
    /\] successful run/,
  );
});
