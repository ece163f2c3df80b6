import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { blockBuffers } from "../../dist/device/device.js";
import { runAlone } from "../../dist/threads/thread.js";
import { hugeImage, IMAGE_TAG, SCRIPT } from "../support/huge-image.js";
import { assertRefused, pintosfs, tryPintosfs } from "../support/mounts.js";
import { sampleVolume } from "../support/sample.js";
import { scratch, test, testEachProfile } from "../support/test.js";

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
