import assert from "node:assert/strict";
import { openMemory } from "../../dist/index.js";
import { openLab } from "../../dist/web/lab/lab.js";
import { MemoryImage } from "../../dist/web/memory-image.js";
import { runOnLibrary, seededCommands } from "../support/lab.js";
import { MIB, noise, randomFor, SCALE, test } from "../support/test.js";
import { assertClean } from "../support/volumes.js";

async function labAfter(...lines) {
  const lab = await openLab();
  for (const line of lines) assert.equal((await lab.run(line)).status, 0, line);
  return Object.assign(lab, { say: async (line) => (await lab.run(line)).output });
}

const framesOf = ({ steps, frame }) => Array.from({ length: steps }, (_, step) => frame(step));

test("each line counts as the same calls do on the library, however often one looks", async (t) => {
  const [lab, fs] = [await openLab(), await openMemory({ profile: "pintos" })];
  for (const line of seededCommands(randomFor(t), 100 * SCALE)) {
    const { status, counts } = await lab.run(line);
    const wanted = await runOnLibrary(fs, line);
    assert.equal(status !== 0, wanted.hasFailed, line);
    assert.deepEqual(counts, { ...counts, ...wanted.counts }, line);
    await lab.decode(1);
    await lab.complete("cat d/");
  }
  await assertClean(await MemoryImage.from(await lab.exportImage()));
});

test("the shell quotes, redirects and refuses as bash and GNU's commands do", async () => {
  const lab = await labAfter("mkdir d; echo 'a  b' > 'd/x y'; echo \\;\"<i>\" >> d/x\\ y # note");
  for (const [line, output] of [
    ['cat "d/x y"', "a  b\n;<i>\n"],
    ["cd d && pwd; ls -a; cd ..", "/d\n.\n..\nx y\n"],
    ["cat no && echo yes", "cat: no: No such file or directory\n"],
    ["cat d", "cat: d: Is a directory\n"],
    ["rm d", "rm: cannot remove 'd': Is a directory\n"],
    ["rmdir d", "rmdir: failed to remove 'd': Directory not empty\n"],
    ["mkdir d", "mkdir: cannot create directory 'd': File exists\n"],
    ["mv no d", "mv: cannot stat 'no': No such file or directory\n"],
    ["cp d e", "cp: -r not specified; omitting directory 'd'\n"],
    ["cp -r d e; ls e", "x y\n"],
    ["ln d/x\\ y e", "ln: failed to create hard link 'e/x y': File exists\n"],
    ["echo > no/f", "sh: no/f: No such file or directory\n"],
    ["echo >", "sh: syntax error near unexpected token `newline'\n"],
    ["constructor", "constructor: command not found; try `help`\n"],
    ["echo kept > f; open f; rm f; cat &3; close 3", "3\nkept\n"],
  ])
    assert.equal(await lab.say(line), output, line);
  assert.deepEqual(await lab.complete("ls; mk"), ["ls; mkdir "]);
  assert.deepEqual(await lab.complete("cat d/x"), ["cat d/x\\ y "]);
});

test("no command destroys or misreports what GNU's would keep", async () => {
  const pair = "mkdir a b d; echo 1 > a/f; echo 2 > b/f";
  for (const [line, output] of [
    ["echo data > f; ln -s f l; mv l f; cat f", /^mv: 'l' and 'f' are the same file\ndata\n$/],
    ["touch a; ln a b; mv a b; mv a a", /'b' are the same file\n.*'a' are the same file/],
    ["touch f; ln -s no l; mv l f; ls", /^f\n$/],
    [`${pair}; mv a/f b/f d; cat d/f b/f`, /just-created 'd.f' with 'b.f'\n1\n2\n$/],
    [`${pair}; cp a/f b/f d; cat d/f`, /just-created 'd.f' with 'b.f'\n1\n$/],
    ["mkdir d; cp -r d d/e", /^cp: cannot copy a directory, 'd', into itself, 'd.e'\n$/],
    ["touch a; ln -s no l; cp a l; ls", /dangling symlink 'l'\na\nl\n$/],
    ["mkdir d; touch d && echo yes", /^yes\n$/],
    ["echo hi >&3", /has no `>&3'/],
    ["ls 2>&1", /has no `2>'/],
    ["echo a2>f; cat f", /^a2\n$/],
    ["ls *", /has no wildcards/],
    ["mkdir d; sync; rmdir d; echo hi > d; crash", /Lost: the new .d,.*\nBack: .d,/],
    ["touch one; sync; mv one two; crash", /Kept: the root directory.\nLost: .two.*\nBack: .one/],
    ['race "pwd" "cat no"', /^Thread B: cat: no: No such/m],
    ['touch f; cold; race "mkdir a" "mkdir b"', /Thread (.) waits .*\nThread \1's wait has ended/],
  ])
    assert.match(await (await labAfter()).say(line), output, line);
  const { steps, frame } = await (await labAfter()).run("crash after 30 write b 200K");
  assert.equal(frame(steps - 1).slots.length, 64);
});

test("lookups and remounts count as work, and a long trail is no trouble", async () => {
  const lab = await labAfter(`mkdir d; ln -s ${"./".repeat(1900)}d l`);
  for (const _ of [1, 2]) assert.match(await lab.say(`stat ${"l/../".repeat(12)}d`), /Inode/);
  assert.match(await lab.say(`mkdir -p ${"a/".repeat(1000)}`), /too much work/);
  const checks = await lab.say("fsck;".repeat(19));
  assert.match(checks, /^(The volume is clean.\n){1,12}fsck: too much work.*\n$/);
});

test("frames show each name sought, the pointers as they grow, and the journal", async () => {
  const lab = await labAfter("mkdir -p a/b");
  for (const isRemembered of [undefined, true]) {
    const { path } = framesOf(await lab.run("stat a/./b/../b")).at(-1);
    const sought = path.map(({ directory, name }) => `${directory.label} ${name}`);
    assert.deepEqual(sought, ["/ a", "/a .", "/a b", "/a/b ..", "/a b"]);
    assert.equal(path[0].isRemembered, isRemembered);
  }
  const stages = framesOf(await lab.run("sync")).map(({ journal }) =>
    [journal.onlyInCache, journal.inLog, journal.committed].map(({ length }) => length).join(),
  );
  assert.ok(stages[0] === "5,0,0" && stages.includes("0,5,0") && stages.at(-1) === "0,0,5");
  const growing = framesOf(await lab.run("write f 120K by 4K"));
  const levels = growing.map(({ inode }) => inode.pointers.at(-1)?.level ?? 0);
  assert.deepEqual([...new Set(levels)], [0, 1, 2]);
  assert.equal(await lab.measure("pointer-blocks f", []), 3);
  assert.equal((await lab.map()).counts.pointers, 3);
  const reading = await lab.run("cold; read f by 512");
  const fetches = framesOf(reading).filter(({ kind }) => kind === "fetch");
  assert.equal(fetches.length, reading.counts.readAhead);
  assert.match(fetches[0].sentence, /^Read-ahead .* \(data of \/f\)/);
});

test("a cut at any write keeps the change exactly if its commit record is whole", async () => {
  const seen = new Set();
  for (let writes = 0; writes <= 7; writes++) {
    const lab = await labAfter("echo old > f; cold; echo new > f; mkdir d");
    const isWhole = /record in block \d+ is whole/.test(
      await lab.say(`crash after ${writes} sync`),
    );
    assert.equal(await lab.say("cat f; ls"), isWhole ? "new\nd\nf\n" : "old\nf\n");
    assert.equal(await lab.say("fsck"), "The volume is clean.\n");
    seen.add(isWhole);
  }
  assert.equal(seen.size, 2);
});

test("a flipped bit fails the read or the mount, until fsck mends it", async () => {
  for (const target of ["f", "0", "1"]) {
    const lab = await labAfter("echo hello > f", `flip ${target}`);
    assert.match(await lab.say("cat f"), /fails its checksum|not mounted/);
    assert.match(await lab.say("fsck"), /is damaged; run/);
    assert.match(await lab.say("fsck --repair"), /is repaired/);
    assert.equal(await lab.say("cat f"), "hello\n");
  }
});

test("the lab stays usable whichever bit is flipped", async (t) => {
  const { below, pick } = randomFor(t);
  for (let round = 0; round < 4 * SCALE; round++) {
    const names = Array.from({ length: 30 }, (_, at) => `d/name${at}`);
    const lab = await labAfter(`write f 50K; mkdir d; touch ${names.join(" ")}`);
    const [block] = pick((await lab.map()).runs.filter(([, , , owner]) => round % 2 || owner));
    const line = `flip ${block} ${below(pick([512, 1600, 4096]))}`;
    assert.equal((await lab.run(line)).status, 0, line);
    await lab.run("ls -l d; read f");
    await Promise.all([lab.map(), lab.decode(block), lab.complete("ls d/")]);
    await lab.run("fsck --repair");
    assert.equal(await lab.say("fsck"), "The volume is clean.\n", line);
  }
});

test("a seed decides a race, and its frames say who waits for whom", async () => {
  const runs = [];
  for (const seed of [1, 1, 2, 3, 4, 5, 6]) {
    const lab = await labAfter("write f 512; cold");
    const outcome = await lab.run(`race seed ${seed} "echo a >> f" "echo b >> f"`);
    const waits = framesOf(outcome).flatMap(({ threads = [] }) => threads.map((t) => t.waitsFor));
    runs.push({ tail: (await lab.say("cat f")).slice(512), waits });
  }
  assert.deepEqual(runs[0], runs[1]);
  assert.deepEqual(new Set(runs.map(({ tail }) => tail)), new Set(["a\nb\n", "b\na\n"]));
  assert.match(runs.flatMap(({ waits }) => waits).join(), /inode \d+, held by [AB]/);
});

test("too much work and a bad image get a message, and leave the volume as it was", async () => {
  const lab = await labAfter("echo kept > f; truncate -s 900M hole");
  for (const line of ["write g 21M", "write g 1M by 1", "cat hole"]) {
    const output = await lab.say(line);
    assert.ok(/too much work/.test(output) && output.length < MIB / 8, line);
  }
  const image = await lab.exportImage();
  await assert.rejects(lab.load({ size: 257 * MIB }), /too large/);
  for (const bad of [new Blob([]), new Blob([noise(MIB)]), image.slice(0, MIB)])
    await assert.rejects(lab.load(bad), { message: /the volume/ });
  assert.equal(await lab.say("cat f"), "kept\n");
  await lab.reset();
  await lab.load(image);
  assert.equal(await lab.say("cat f"), "kept\n");
  assert.equal(lab.history, undefined);
});

const CHANGED_SINCE_SNAPSHOT = [
  "mkdir d; echo old > d/a; write b 2K; write c 2K; snapshot create s",
  "echo new > d/a; rm b; mkdir e",
];

test("the map and the steps show what a snapshot shares, holds and has copied", async () => {
  const lab = await labAfter(...CHANGED_SINCE_SNAPSHOT);
  const inodeOf = async (path) => Number(/\d+/.exec(await lab.say(`ls -i ${path}`)));
  const [a, c] = [await inodeOf("d/a"), await inodeOf("c")];
  const isShared = async (block) =>
    (await lab.map()).shared.some(([start, count]) => block >= start && block < start + count);
  assert.equal((await lab.map()).counts.held, 5);
  assert.deepEqual([await isShared(a), await isShared(c)], [true, true]);

  const sentences = framesOf(await lab.run("cold")).map(({ sentence }) => sentence);
  const copying =
    /^The old block \d+ \(inode of \/d\/a\) is copied to block (\d+) for snapshot "s"/;
  const copied = sentences.findIndex((sentence) => copying.test(sentence));
  const overwritten = sentences.findIndex((one) => /\/d\/a\) to its own place/.test(one));
  assert.ok(copied >= 0 && copied < overwritten, sentences.join("\n"));
  assert.doesNotMatch(sentences.join(), /nothing leads there/);
  assert.deepEqual([await isShared(a), await isShared(c)], [false, true]);
  const copy = await lab.decode(Number(copying.exec(sentences[copied])[1]));
  assert.deepEqual([copy.role, copy.path], ["saved copy", "/.snapshots/s/d/a"]);
  assert.equal(copy.fields.at(-1).value, "old.");
  const [held] = (await lab.map()).runs.find(([, , role]) => role === "held");
  assert.match((await lab.decode(held)).notes.join(), /inode of \/.snapshots\/s\/b.*is right/);

  const reading = await lab.run("cat /.snapshots/s/d/a");
  const { slots, inode } = framesOf(reading).at(-1);
  assert.equal(reading.output, "old\n");
  assert.equal(slots.find((slot) => slot?.label === "inode of /.snapshots/s/d/a").block, a);
  assert.deepEqual([inode.path, inode.number], ["/.snapshots/s/d/a", a]);
});

test("the shell makes, compares, restores and deletes snapshots", async () => {
  const lab = await labAfter(...CHANGED_SINCE_SNAPSHOT, "mv c f; snapshot create t");
  for (const [line, output] of [
    ["diff s", "D  /b\nM  /d/a\nA  /e\nR  /c -> /f\n"],
    ["diff t t && snapshot list", /^s {2}\(deleting it frees .*\)\nt /],
    ["rm /.snapshots/s/b", /Read-only file system/],
    ["open f; snapshot restore s; close 3", "3\nsnapshot: a file is open; use `close` first\n"],
    ["cd e; snapshot restore s; ls", "The working directory is gone, so it is / now.\nb\nc\nd\n"],
    ["cd d; snapshot restore t; pwd; cat a", "/d\nnew\n"],
    ["cd /.snapshots/s/d; pwd; snapshot delete s", /^\/.snapshots\/s\/d\nThe working directory/],
    ["diff s", 'diff: there is no snapshot "s"\n'],
    ["snapshot undo", /unknown action 'undo'\nUsage/],
    ["fsck; ls /.snapshots", /The volume is clean.\n(.*\n)*t\n$/],
  ])
    assert[typeof output === "string" ? "equal" : "match"](await lab.say(line), output, line);
});

test("a restore that loses power at any write has happened wholly or not at all", async () => {
  const outcomes = new Set();
  for (let writes = 1, told = ""; !/ended after only/.test(told); writes++) {
    const lab = await labAfter(...CHANGED_SINCE_SNAPSHOT, "sync");
    const crash = await lab.run(`crash after ${writes} snapshot restore s`);
    told = crash.output;
    assert.match(told, /Nothing was lost.\nSnapshots: s.\n$/);
    assert.doesNotMatch(JSON.stringify(framesOf(crash)), /undefined/);
    outcomes.add(await lab.say("ls; cat d/a /.snapshots/s/d/a"));
    assert.match(await lab.say("fsck"), /The volume is clean/);
  }
  assert.deepEqual([...outcomes], ["c\nd\ne\nnew\nold\n", "b\nc\nd\nold\nold\n"]);
});

test("every step and block has a name, whatever is done among snapshots", async (t) => {
  const [lab, random] = [await openLab(), randomFor(t)];
  for (const line of seededCommands(random, 100 * SCALE)) {
    const name = random.pick(["x", "y", "z"]);
    const verbs = ["create", "create", "restore", "delete"].map((verb) => `snapshot ${verb} `);
    const more = random.pick([...verbs, "diff ", "ls -l /.snapshots/", "fsck #"]) + name;
    const outcome = await lab.run(`${line}; ${more}`);
    const some = Array.from({ length: 20 }, () => outcome.frame(random.below(outcome.steps)));
    assert.doesNotMatch(
      JSON.stringify(some),
      /undefined|nothing leads|"block":\d{10}/,
      line + more,
    );
    assert.doesNotMatch(outcome.output, /damaged|Input\/output|Cannot read/, line + more);
    const kept = (await lab.map()).runs.filter(([, , role]) => /held|saved|snapshot/.test(role));
    for (const [block] of random.shuffled(kept).slice(0, 5))
      assert.doesNotMatch((await lab.decode(block)).notes.join(), /FAILS/, line + more);
  }
});
