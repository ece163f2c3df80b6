import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { mounted, mountTest, pintosfs, run } from "../support/mounts.js";
import { randomFor, SCALE } from "../support/test.js";
import { ext4 } from "./ext4.js";

const IDS = [0, 1001, 1002, 1003];
const RIGHTS = ["---", "r--", "-w-", "rw-", "r-x", "rwx", "--x"];
const PATHS = ["d", "d/e", "d/f", "d/e/f", "f"];

/** A line of shell that some user runs. */
function randomLine({ pick, below }) {
  const path = pick(PATHS);
  const entry = () =>
    `${pick(["u:", "g:", "o:", "m:", `u:${pick(IDS)}`, `g:${pick(IDS)}`])}:${pick(RIGHTS)}`;
  const mode = below(0o10000).toString(8).padStart(5, "0");
  const command = pick([
    `setfacl -m ${entry()},${entry()} ${path}`,
    `setfacl -n -m ${entry()} ${path}`,
    `setfacl -d -m ${entry()},${entry()} ${path}`,
    `setfacl ${pick(["-b", "-k", `-x u:${pick(IDS)}`])} ${path}`,
    `chmod ${mode} ${path}`,
    `chown ${pick(IDS)}:${pick(IDS)} ${path}`,
    path.endsWith("f") ? `touch ${path}` : `mkdir ${path}`,
    path.endsWith("f") ? `tee -a ${path}` : `mkdir ${path}`,
    path.endsWith("f") ? `rm -f ${path}` : `ls ${path}`,
    `test -${pick(["r", "w", "x"])} ${path}`,
    `cp -p f ${pick(["d/f", "d/e/f"])}`,
  ]);
  const user = `--reuid ${pick([0, ...IDS])} --regid ${pick(IDS)} --groups ${pick(IDS)}`;
  return (
    `umask ${pick(["022", "077", "002"])}; echo x | setpriv ${user} ${command}; echo "` +
    `${command}: $?"; getfacl -Rn f d/f d/e/f; getfacl -n d d/e`
  );
}

mountTest("random modes, masks and users have the effects that they have on ext4", (t) => {
  const random = randomFor(t);
  const volume = mounted(t, { flags: ["-o", "allow_other,suid"] });
  const lines = Array.from({ length: 400 * SCALE }, () => randomLine(random));
  const input = ["exec 2>&1; chmod 777 .", ...lines, "true"].join("\n");
  const [ours, theirs] = [volume.directory, ext4(t)].map((cwd) =>
    run("sh", [], { cwd, input }).split(/(?<=: \d\n)/),
  );
  assert.ok(/#effective/.test(theirs) && /default:/.test(theirs) && /denied/.test(theirs));
  for (const [index, said] of theirs.entries()) assert.equal(ours[index], said, `step ${index}`);
  const lists = () => run("getfacl", ["-Rn", "."], { cwd: volume.directory });
  const before = lists();
  volume.remount();
  assert.equal(lists(), before);
  volume.finish();
});

mountTest("every kind of copy carries access lists, attributes and capabilities", (t) => {
  const volume = mounted(t);
  const home = ext4(t);
  const at = (name) => join(home, name);
  fs.mkdirSync(at("tree/shared"), { recursive: true });
  fs.writeFileSync(at("tree/shared/file"), "text", { mode: 0o600 });
  run("setfacl", ["-m", "u:1001:rw", at("tree/shared/file")]);
  run("setfacl", ["-m", "d:g:1002:r-x", at("tree/shared")]);
  run("setfattr", ["-n", "user.note", "-v", "kept", at("tree/shared/file")]);
  run("setcap", ["cap_net_raw+ep", at("tree/shared/file")]);
  const describe = (cwd) =>
    run("getfacl", ["-Rn", "shared"], { cwd }) +
    run("getfattr", ["-d", "-m", "^(user|security)", "shared/file"], { cwd });

  run("cp", ["-a", at("tree"), volume.path("tree")]);
  pintosfs("mkfs", at("made.img"), "--size", "auto", "--from", at("tree"));
  pintosfs("cp", "-r", `${at("made.img")}:/`, at("copied"));
  pintosfs("tar", at("made.img"), "-f", at("made.tar"));
  pintosfs("mkfs", at("again.img"), "--size", "auto", "--from", at("made.tar"));
  pintosfs("cp", "-r", `${at("again.img")}:/`, at("untarred"));
  for (const copy of [volume.path("tree"), at("copied"), at("untarred")]) {
    assert.equal(describe(copy), describe(at("tree")), copy);
  }
  volume.finish();
});
