/** Images made from trees and archives. */
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import {
  assertRefused,
  attempt,
  BIN,
  listing,
  mountTest,
  NOBODY,
  npmDirectory,
  pintosfs,
  run,
  tryPintosfs,
} from "../support/mounts.js";
import { MIB, noise, scratch, test, testEachProfile } from "../support/test.js";

function workshop(t) {
  const cwd = scratch(t);
  return { at: (name) => join(cwd, name), sh: (script) => run("sh", ["-ec", script], { cwd }) };
}

testEachProfile("--size auto fits a real tree, with little to spare", (t, profile) => {
  const image = workshop(t).at("disk.img");
  pintosfs("mkfs", image, "--profile", profile, "--size", "auto", "--from", npmDirectory());
  const { usedBlocks, blocks } = JSON.parse(pintosfs("fsck", image, "--json"));
  assert.ok(usedBlocks > 0.75 * blocks, `${usedBlocks} of ${blocks}`);
});

test("--owner and --root-owner say whose the files are, and so does fakeroot", (t) => {
  const { at, sh } = workshop(t);
  sh("mkdir tree; touch tree/file");
  const stat = (image, ...paths) =>
    pintosfs("stat", "-c", "%u:%g %F", ...paths.map((path) => `${at(image)}:${path}`));
  pintosfs(
    "mkfs",
    at("a.img"),
    "2M",
    "--from",
    at("tree"),
    "--owner",
    "5:6",
    "--root-owner",
    "7:8",
  );
  assert.equal(stat("a.img", "/", "/file"), "7:8 directory\n5:6 regular empty file\n");
  assertRefused(
    tryPintosfs(["mkfs", at("b.img"), "--from", at("tree"), "--owner", "me"]),
    /UID:GID|1000:1000/,
  );

  const script =
    'chown 12:34 tree/file; mknod tree/null c 1 3; "$0" "$1" mkfs b.img 2M --from tree';
  run("fakeroot", ["sh", "-ec", script, process.execPath, BIN], { cwd: at("") });
  assert.equal(
    stat("b.img", "/file", "/null"),
    "12:34 regular empty file\n0:0 character special file\n",
  );
});

test("mkfs leaves no mark of what the image held before", (t) => {
  const { at, sh } = workshop(t);
  for (const format of [
    "mkfs.ext4 -qF disk.img",
    "mkswap disk.img",
    "echo label:gpt | sfdisk -q disk.img",
  ]) {
    sh(`rm -f disk.img; truncate -s 64M disk.img; ${format}`);
    assert.notEqual(run("wipefs", [at("disk.img")]), "");
    pintosfs("mkfs", at("disk.img"), "--force");
    assert.equal(run("wipefs", [at("disk.img")]), "", format);
  }
});

for (const format of [
  "--format=pax --xattrs",
  "--format=pax --sparse-version=0.1",
  "--format=gnu -z",
]) {
  mountTest(`a real tree goes in and out as an archive (${format})`, (t) => {
    const { at, sh } = workshop(t);
    run("cp", ["-a", join(npmDirectory(), "lib"), at("tree")]);
    const long = "n".repeat(200);
    sh(`cd tree; mkdir -p ${long}/${long}; echo deep > ${long}/${long}/é; ln ${long}/${long}/é hard
      ln -s ${long}/${long}/é link; mkfifo fifo; mknod disk b 259 70000
      touch "$(printf 'not\\377utf8')"
      for at in 1 9 20 33 47 60; do echo data | dd of=sparse bs=1M seek=$at 2> /dev/null; done
      touch -d 1960-01-01 old; chown ${NOBODY}:3000000 old
      chmod 4751 hard; setfattr -n user.a -v b old`);
    sh(`tar -cS ${format} -f in.tar -C tree .`);
    const made = tryPintosfs(["mkfs", at("disk.img"), "auto", "--from", "-"], {
      input: fs.readFileSync(at("in.tar")),
    });
    assert.deepEqual([made.status, made.stderr], [0, ""]);
    assert.ok(fs.statSync(at("disk.img")).size < 8 * MIB, "holes should take no room");
    pintosfs("tar", at("disk.img"), "-f", at("out.tar"));
    assert.ok(fs.statSync(at("out.tar")).size < 8 * MIB);
    // GNU's own format has only whole seconds.
    sh(
      "mkdir first second; tar -xp --xattrs -f in.tar -C first 2> log; " +
        "tar -xp --xattrs -f out.tar -C second 2> log",
    );
    assert.equal(sh("tar --diff -f out.tar -C first; tar --diff -f in.tar -C second"), "");
    const details = "%P %y %m %U %G %l %T@ %n";
    assert.deepEqual(listing(at("second"), details), listing(at("first"), details));
    assert.equal(sh("cd second; getfattr -d old"), sh("cd first; getfattr -d old"));
  });
}

test("no member of an archive lands outside the volume, and a broken one makes no image", (t) => {
  const { at, sh } = workshop(t);
  sh(`mkdir -p tree/real outside; cd tree; echo text | tee file real/file
    ln -s ${at("outside")} link
    tar -cPf ../up.tar --transform 's,^,../outside/,' file; tar -cPf ../root.tar "$PWD/file"
    tar -cf ../link.tar link; tar -rf ../link.tar --transform s,real,link, real/file`);
  for (const name of ["up", "root", "link"]) {
    const { status, stderr } = tryPintosfs([
      "mkfs",
      at(`${name}.img`),
      "2M",
      "--from",
      at(`${name}.tar`),
    ]);
    assert.equal(status === 0, name === "root", `${name}: ${stderr}`);
    assert.deepEqual(fs.readdirSync(at("outside")), []);
  }
  fs.writeFileSync(at("tree/file"), noise(100_000));
  sh("tar -c tree | head -c 50000 > short.tar; tar -cz tree | head -c 50000 > short.tgz");
  for (const name of ["short.tar", "short.tgz", "tree/file"]) {
    assertRefused(tryPintosfs(["mkfs", at("new.img"), "2M", "--from", at(name)]), /archive/);
    assert.equal(attempt("sh", ["-c", "ls -A | grep new"], { cwd: at("") }).stdout, "");
  }
});
