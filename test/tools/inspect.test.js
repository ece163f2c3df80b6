import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { withVolume } from "../../dist/cli/images.js";
import { blockBuffers } from "../../dist/device/device.js";
import { mkfs, openImage } from "../../dist/index.js";
import { runAlone } from "../../dist/threads/thread.js";
import { Atlas } from "../../dist/tools/inspect/atlas.js";
import { decodeBlock } from "../../dist/tools/inspect/decode.js";
import { hugeImage, IMAGE_TAG, SCRIPT } from "../support/huge-image.js";
import { assertRefused, pintosfs, tryPintosfs } from "../support/mounts.js";
import { sampleVolume } from "../support/sample.js";
import { noise, scratch, test, testEachProfile } from "../support/test.js";

test("inspect shows the groups, and a file's tree of pointers", async (t) => {
  const image = await hugeImage(t);
  const { superblock, groups } = JSON.parse(pintosfs("inspect", image, "--json"));
  assert.deepEqual(
    [superblock.groups, groups.length, groups[0].used],
    [800, 1, superblock.usedBlocks],
  );
  assert.match(pintosfs("inspect", image), /799 more groups have never been used/);
  assert.match(
    pintosfs("inspect", image, SCRIPT),
    /file block 0-924 .*\n {2}indirect block.*\n.*\n {2}doubly indirect.*\n {4}indirect/,
  );
  assert.match(pintosfs("inspect", `${image}:/${IMAGE_TAG}`), /the contents lie in the inode/);
});

testEachProfile(
  "inspect decodes a block of every kind, and names its owner",
  async (t, profile) => {
    const { device, layout, blocks, blockSize } = await sampleVolume(profile);
    const image = join(scratch(t), "disk.img");
    const contents = blockBuffers(layout.blockCount, blockSize);
    await runAlone(device.read(0, contents));
    fs.writeFileSync(image, Buffer.concat(contents));
    const kinds = [
      [0, /superblock.*blockSize/s],
      [2, /summary.*usedBlocks/s],
      [3, /free map/],
      [layout.checksumBlock(1), /checksums/],
      [blocks["/tagged"].xattrs[0], /attributes of \/tagged.*user\.long/s],
      [blocks["/wide"].data[0], /directory block of \/wide.*level/s],
      [blocks["/sparse"].pointers[1], /doubly indirect block of \/sparse/],
      [blocks["/docs/deep/medium"].data[1], /data of \/docs\/deep\/medium.*block 1 of the file/s],
      [layout.blockCount - 1, /free/],
    ];
    for (const [block, expected] of kinds)
      assert.match(pintosfs("inspect", image, "--block", `${block}`), expected);
    assert.match(
      pintosfs("inspect", image, "--inode", `${blocks["/wide"].inode}`),
      /node 0.*leaf.*23n{200}/s,
    );
    assertRefused(tryPintosfs(["inspect", image, "--block", "99999"]), /block/);
  },
);

testEachProfile("inspect tells what each block that snapshots keep is", async (t, profile) => {
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "16M", profile });
  const files = await openImage(image);
  files.writeFileSync("/edited", "old words ".repeat(6000));
  files.writeFileSync("/gone", noise(4_000_000));
  files.writeFileSync("/same", "");
  const names = ["edited", "gone", "same"];
  const [edited, gone, same] = names.map((name) => files.statSync(name).ino);
  files.snapshots.createSync("first");
  files.writeFileSync("/edited", noise(60_000), { flag: "r+" });
  files.unlinkSync("/gone");
  for (let index = 0; index < 20; index++) files.snapshots.createSync(`later-${index}`);
  const { ino } = files.statSync("/.snapshots/first/gone");
  await files.close();

  const inspect = (...args) => pintosfs("inspect", image, ...args.map(String));
  assert.match(inspect("--block", 0), /snapshots\.table\.twin +[1-9].*snapshots\.restoring +0/s);
  assert.match(inspect("--block", gone), /: held\n.*inode of \/.snapshots\/first\/gone.*right/s);
  assert.match(inspect("--block", same), /A snapshot shares it/);
  const [, copy] = /snapshot "first" is in block (\d+)/.exec(inspect("--block", edited));
  assert.match(inspect("--block", copy), /saved copy of block.*first\/edited.*right.*size +60000/s);
  assert.match(inspect("/.snapshots/first/gone"), /indirect block/);
  assert.match(inspect("--inode", ino), /path +\/.snapshots\/first\/gone/);
  assert.match(inspect("/.snapshots/first"), /node 0, in block 1:.*gone/s);
  assert.match(inspect(), /table of snapshots ends in block.* later-19/s);
  assertRefused(tryPintosfs(["inspect", image, "/.snapshots"]), /no block holds/);
  inspect("--html", join(scratch(t), "page.html"));

  const [first] = JSON.parse(inspect("--json")).snapshots;
  const seen = { held: [], "saved copy": [], "snapshot table": [], "snapshot list": [] };
  await withVolume(image, { readOnly: true }, async (volume) => {
    const atlas = await volume.run(new Atlas(volume).fill());
    for (const { start, role } of atlas.regions().filter(({ role }) => role in seen))
      seen[role].push(await volume.run(decodeBlock(atlas, start, [])));
  });
  const values = (role, wanted) =>
    seen[role].flatMap(({ fields }) => fields.flatMap((f) => (f.name === wanted ? f.value : [])));
  assert.equal(seen["saved copy"].length, first.savedBlocks);
  for (const { notes } of [...seen.held, ...seen["saved copy"]])
    assert.match(notes.join(), /In snapshot "first" it is.*is right/);
  assert.match(values("saved copy", "bytes").join(), /old words/);
  assert.deepEqual(
    values("snapshot table", "name").filter((n) => /19/.test(n)),
    Array(2).fill('"later-19"'),
  );
  for (const entry of values("snapshot list", "entry")) {
    const [home, place] = entry.match(/\d+/g);
    const { label } = seen["saved copy"].find(({ block }) => block === Number(place));
    assert.equal(label, `saved copy of block ${home} in snapshot "first"`);
  }
});
