/**
 * `npm run test:windows`. The functions given to `onWindows` run there, and see nothing of ours.
 */
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { join } from "node:path";
import { after, before } from "node:test";
import { mkfs, openImage } from "../../dist/index.js";
import { scratch, test } from "../support/test.js";
import { Wine } from "../support/wine.js";

const wine = new Wine();
before(() => wine.install());
after(() => wine.remove());

/** A directory that holds `tree` and its archive. */
function workspace(t) {
  const cwd = scratch(t);
  const script = `umask 022; mkdir -p tree/sub tree/Zoo tree/empty; echo hello > tree/sub/a.txt
    echo é > tree/é; seq 50000 > tree/long; ln tree/long tree/Zoo/same; truncate -s 1M tree/hole
    echo fixed > tree/read-only; chmod 444 tree/read-only; tar czf tree.tgz tree`;
  execFileSync("bash", ["-ec", script], { cwd });
  return { at: (name) => join(cwd, name), onWindows: (body, env) => wine.run(cwd, body, env) };
}

test("a tree or an archive gives the same image as on Linux, byte for byte", async (t) => {
  const { at, onWindows } = workspace(t);
  process.env.SOURCE_DATE_EPOCH = "1700000000";
  t.after(() => delete process.env.SOURCE_DATE_EPOCH);
  const options = { size: "8M", uuid: "1".repeat(32), owner: "0:0" };
  for (const from of ["tree", "tree.tgz"])
    await mkfs(at(`${from}.linux`), { ...options, from: at(from) });
  onWindows(
    async () => {
      for (const from of ["tree", "tree.tgz"]) {
        await ok("mkfs", `${from}.img`, "1M");
        const flags = ["--from", `.\\${from}`, "--size", "8M", "--uuid", "1".repeat(32)];
        await refused(/already holds/, "mkfs", `${from}.img`, ...flags);
        await ok("mkfs", `${from}.img`, "--force", ...flags);
        assert.ok(fs.readFileSync(`${from}.img`).equals(fs.readFileSync(`${from}.linux`)), from);
      }
      await ok("mkfs", "auto.img", "--size", "auto", "--from", "tree.tgz");
      assert.equal(await ok("cat", "auto.img:/tree/sub/a.txt"), "hello\n");
      assert.deepEqual(fs.globSync("*.part"), []);
    },
    { SOURCE_DATE_EPOCH: "1700000000" },
  );
});

test("every command that needs no mount works, and the others say what to use", (t) => {
  const { at, onWindows } = workspace(t);
  onWindows(async () => {
    await ok("mkfs", "d.img", "8M");
    await ok("cp", "-r", "tree", "d.img:/");
    await ok("cp", "-r", "tree", "d.img:/");
    for (const _ of [1, 2]) await ok("tar", "d.img:/tree", "-f", "out.tgz");
    await ok("resize", "d.img", "16M");
    assert.equal(fs.statSync("d.img").size, 16 * 2 ** 20);
    for (const command of ["ls", "stat", "du", "df", "info", "inspect"])
      assert.ok(await ok(command, "d.img"), command);
    await ok("inspect", "d.img", "--html", "page.html");
    assert.match(fs.readFileSync("page.html", "utf8"), /<script id="data".*H4sI/);
    fs.mkdirSync("copy");
    for (const _ of [1, 2]) await ok("cp", "-r", "d.img:/tree", "copy");
    await ok("mv", "d.img:/tree", "moved");
    await ok("mv", "copy\\tree", "d.img:/back");
    assert.deepEqual([await ok("ls", "d.img"), fs.readdirSync("copy")], ["back\n", []]);
    await ok("rm", "-r", "d.img:/back/sub");
    await ok("fsck", "d.img");

    const damaged = fs.readFileSync("d.img").fill(0, 0, 512);
    fs.writeFileSync("d.img", damaged);
    assert.equal((await pintosfs(["fsck", "--repair", "--undo", "undo", "d.img"])).status, 1);
    await ok("fsck", "d.img");
    await ok("undo", "undo", "d.img");
    assert.ok(fs.readFileSync("d.img").equals(damaged));

    for (const args of [
      ["umount", "copy"],
      ["stats", "d.img"],
      ["trace", "copy"],
    ])
      await refused(/needs Linux; .*`.+`/, ...args);
    await refused(/is a device, which needs Linux/, "ls", "\\\\.\\NoSuchDisk");
  });
  execFileSync("diff", ["-r", at("tree"), at("moved")]);
  assert.match(`${execFileSync("tar", ["tzf", at("out.tgz")])}`, /sub\/a\.txt/);
});

test("drives and backslashes are read in operands, and never reach a volume", (t) => {
  workspace(t).onWindows(async () => {
    const [here, drive] = [process.cwd(), process.cwd().slice(0, 2)];
    await ok("mkfs", "tree\\d.img", "8M", "--from", "tree\\sub\\");
    fs.writeFileSync(drive[0], "a file named as the drive is");
    const full = path.join(here, "tree", "d.img");
    for (const image of [full, `\\\\?\\${full}`, `${drive}tree\\d.img`, ".\\tree\\d.img"]) {
      assert.equal(await ok("cat", `${image}:/a.txt`), "hello\n");
      assert.equal(await ok("cat", image, "\\a.txt"), "hello\n");
      assert.equal(await ok("ls", image), "a.txt\n");
    }
    await refused(/cannot open .:\\no\.img: no such file/, "ls", `${drive}\\no.img:\\a`);
    await ok("mkdir", "-p", `${full}:\\x\\y`);
    const sources = [
      `${here}\\tree\\é`,
      `${drive}tree.tgz`,
      "tree\\sub\\",
      `\\\\?\\${here}\\tree\\long`,
    ];
    await ok("cp", "-r", ...sources, `${full}:\\x\\y`);
    assert.equal(await ok("ls", `${full}:/x/y`), "long\nsub\ntree.tgz\né\n");
    await ok("cp", `${full}:/a.txt`, `${here}\\tree\\empty\\`);
    await ok("cp", `${full}:/a.txt`, drive);
    assert.deepEqual(fs.globSync(["a.txt", "tree/empty/*"]).sort(), [
      "a.txt",
      "tree\\empty\\a.txt",
    ]);
    await refused(/the image itself/, "cp", `${full}:/a.txt`, "TREE\\D.IMG");
  });
});

test("a name that Windows cannot hold is an error that names it, and mv keeps it", async (t) => {
  const { at, onWindows } = workspace(t);
  const names = ["CON", "nul.txt", "COM1", "a:b", "..\\x", "dot.", "space ", "why?", "same"];
  await mkfs(at("d.img"), { size: "8M" });
  const volume = await openImage(at("d.img"));
  for (const directory of ["/odd/DIR", "/odd/dir"])
    volume.mkdirSync(directory, { recursive: true });
  for (const name of [...names, "SAME", "fine", "dir/inner", "caf\xe9"])
    volume.writeFileSync(Buffer.from(`/odd/${name}`, "latin1"), name);
  volume.symlinkSync("..\\x", "/odd/link");
  await volume.close();
  fs.writeFileSync(at("names.json"), JSON.stringify([...names, "dir", "link", "caf"]));
  onWindows(async () => {
    const before = await ok("ls", "d.img:/odd");
    for (const name of ["copied", "moved", "each"])
      fs.mkdirSync(`out/${name}`, { recursive: true });
    const commands = [
      ["cp", "-r", "d.img:/odd", "out\\copied"],
      ["cp", "-r", "d.img:/odd", "out\\copied"],
      ["mv", "d.img:/odd", "out\\moved"],
      ["cp", "-r", "d.img:/odd/*", "d.img:/odd/..?x", "out\\each"],
    ];
    for (const args of commands) {
      const said = await refused(/Windows/, ...args);
      for (const name of JSON.parse(fs.readFileSync("names.json")))
        assert.ok(said.includes(`d.img:/odd/${name}`), `${name} is not in ${said}`);
    }
    for (const target of ["nul", "out\\a:b", "out\\dot."])
      await refused(/Windows/, "mv", "d.img:/odd/fine", target);
    await refused(/Windows/, "mkfs", "out\\aux.img", "1M");
    assert.equal(await ok("ls", "d.img:/odd"), before);
  });
  const kept = (top) => ["DIR", "SAME", "fine"].map((name) => `${top}/${name}`);
  const tops = ["copied/odd", "each", "moved/odd"];
  assert.deepEqual(
    fs.readdirSync(at("out"), { recursive: true }).sort(),
    ["copied", "moved", ...tops, ...tops.flatMap(kept)].sort(),
  );
  for (const top of tops) assert.equal(fs.readFileSync(at(`out/${top}/SAME`), "utf8"), "SAME");
});

test("an image has one writer or many readers, and cannot be mounted", (t) => {
  const said = workspace(t).onWindows(async () => {
    const { spawnSync } = await import("node:child_process");
    const bin = path.join(import.meta.dirname, "node_modules/pintosfs/bin/pintosfs.cjs");
    const elsewhere = (...args) =>
      spawnSync(process.execPath, [bin, ...args], { stdio: "inherit", timeout: 30_000 }).status;
    await ok("mkfs", "d.img", "8M", "--from", "tree");
    await ok("mkfs", "e.img", "16M");
    const writer = await library.openImage("d.img");
    await assert.rejects(library.openImage("D.IMG", { readOnly: true }), /in use/);
    assert.equal(elsewhere("ls", "d.img"), 1);
    await refused(/in use/, "cp", "e.img:/", "-r", "d.img:/x");
    await refused(/in use/, "mv", "d.img", "e.img:/");
    await refused(/in use/, "tar", "e.img", "-f", "d.img");
    await writer.close();

    const reader = await library.openImage("d.img", { readOnly: true });
    assert.equal(elsewhere("ls", "d.img"), 0);
    await assert.rejects(library.openImage("d.img"), { code: "EBUSY" });
    await refused(/in use/, "mkfs", "d.img", "--force");
    await reader.close();

    const fd = fs.openSync("d.img");
    await refused(/in use/, "mkfs", "d.img", "--force", "--from", "tree\\empty");
    fs.closeSync(fd);
    assert.deepEqual(fs.globSync("*.part"), []);
    assert.equal(await ok("cat", "d.img:/sub/a.txt"), "hello\n");
    assert.equal(elsewhere("mount", "d.img", "tree"), 1);
  });
  assert.match(said, /d\.img is in use.*needs Linux; /s);
});

test("the library takes what path.join makes, words its errors, and traces", (t) => {
  workspace(t).onWindows(async () => {
    await library.mkfs("d.img", { size: "8M", from: "tree" });
    const volume = await library.openImage("d.img");
    await volume.writeFile(path.join("/sub", "b"), "b");
    assert.deepEqual(volume.readdirSync("/sub").sort(), ["a.txt", "b"]);
    await assert.rejects(volume.stat("/no"), /no such file/);
    const operations = [];
    const tracing = await volume.trace((operation) => operations.push(operation));
    await volume.mkdir("/traced");
    await tracing.stop();
    assert.match(JSON.stringify(operations), /mkdir/);
    await volume.close();
    assert.equal(await ok("cat", "d.img:/sub/b"), "b");
  });
});
