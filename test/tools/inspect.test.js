import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { blockBuffers } from "../../dist/device/device.js";
import { mkfs, openImage } from "../../dist/index.js";
import { runAlone } from "../../dist/threads/thread.js";
import {
  assertRefused,
  mounted,
  mountTest,
  pintosfs,
  run,
  tryPintosfs,
} from "../support/mounts.js";
import { sampleVolume } from "../support/sample.js";
import { defer, MIB, noise, scratch, test, testEachProfile } from "../support/test.js";

const SCRIPT = "<script>alert(1)</script>";
const IMAGE_TAG = "<img src=x onerror=alert(2)> $& <!-- script -->";

/** A name cannot hold a slash, so the script is a path of two names, and the label too. */
async function hugeImage(t) {
  const image = join(scratch(t), "disk.img");
  await mkfs(image, { size: "100G", label: SCRIPT });
  const volume = await openImage(image);
  await volume.mkdir("<script>alert(1)<");
  await volume.writeFile(SCRIPT, noise(9 * MIB));
  await volume.writeFile(IMAGE_TAG, "small");
  await volume.mkdir("many");
  for (let index = 0; index < 450; index++) await volume.writeFile(`many/${index}`, "");
  await volume.close();
  return image;
}

/** `surprises` gathers dialogs, errors and requests: a page that is sound makes none. */
async function openPage(t, file) {
  const browser = await chromium.launch({ executablePath: run("which", ["chromium"]).trim() });
  defer(t, () => browser.close());
  const page = await browser.newPage();
  const surprises = [];
  page.on("dialog", (dialog) => surprises.push(dialog.message()) && dialog.dismiss());
  page.on("pageerror", (error) => surprises.push(error));
  page.on("request", (request) => request.isNavigationRequest() || surprises.push(request.url()));
  await page.goto(`${pathToFileURL(file)}`);
  return { page, surprises };
}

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

test(
  "the page of a 100 GiB image is small, works in Chromium, " + "and shows names as text",
  async (t) => {
    const image = await hugeImage(t);
    pintosfs("inspect", image, "--html", `${image}.html`);
    assert.ok(fs.statSync(`${image}.html`).size < MIB / 2);

    const { page, surprises } = await openPage(t, `${image}.html`);
    const click = (text) => page.locator("#tree").getByText(text, { exact: true }).click();
    await click("<script>alert(1)<");
    await click("script>");
    assert.equal(await page.textContent("#file h2"), `/${SCRIPT}`);
    assert.match(await page.textContent("#file"), /9 MiB.*file block 0–924.*doubly indirect block/);
    assert.ok(Number(await page.getAttribute("#map", "data-chosen-cells")) > 500);
    await click(IMAGE_TAG);
    assert.match(await page.textContent("#file"), /contents lie in the inode/);
    await click("many");
    await click("… 250 more");
    await page.getByText("… 50 more").waitFor();
    assert.match(await page.textContent("#legend"), /inode 455.*data 2,304/);
    const { usedBlocks, blocks } = JSON.parse(pintosfs("fsck", image, "--json"));
    const legend = (await page.locator("#legend li").allTextContents()).map((text) => text.trim());
    const countOf = (kind) =>
      Number(
        legend
          .find((text) => text.startsWith(kind) && /^ \d/.test(text.slice(kind.length)))
          .replace(/\D/g, ""),
      );
    const owned = ["inode", "directory", "pointers", "data", "attributes"].map(countOf);
    // The root's inode has a place of its own, which is not among the blocks that fsck counts.
    assert.deepEqual(
      [owned.reduce((a, b) => a + b) - 1, countOf("free"), countOf("superblock")],
      [usedBlocks, blocks - usedBlocks, 2],
    );

    await page.click("#map", { position: { x: 2, y: 2 } });
    assert.match(await page.textContent("#block"), /Block 0: superblock.*<script>alert/);
    await page.keyboard.press("ArrowRight");
    assert.match(await page.textContent("#block"), /Block [1-9]\d*: /);
    await page.fill("#number", "1");
    await page.keyboard.press("Enter");
    assert.match(await page.textContent("#block"), /Block 1: inode of \/.*<img src=x/);
    await page.fill("#number", pintosfs("stat", "-c", "%i", `${image}:${SCRIPT}`).trim());
    await page.keyboard.press("Enter");
    assert.equal(await page.textContent("#file h2"), `/${SCRIPT}`);
    assert.deepEqual(surprises, []);
  },
);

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

mountTest(
  "the replay of 100,000 steps is walked by clicks and keys, and shows names as text",
  async (t) => {
    const volume = mounted(t, { profile: "pintos", flags: ["-o", "direct_io"] });
    const file = join(volume.home, "replay.html");
    const command = ["dd", "if=/dev/zero", `of=${volume.path(IMAGE_TAG)}`, "bs=4k", "count=3500"];
    pintosfs("stats", volume.directory, "--reset");
    pintosfs("trace", volume.directory, "--html", file, "--", ...command);
    const { cache } = JSON.parse(pintosfs("stats", volume.directory, "--json"));
    volume.finish();

    const { page, surprises } = await openPage(t, file);
    const position = async () =>
      (await page.textContent("#totals"))
        .match(/[\d,]*\d/g)
        .map((text) => Number(text.replaceAll(",", "")));
    const [first, steps] = await position();
    assert.ok(steps >= 100_000, `${steps}`);
    await page.click("#next");
    await page.keyboard.press("ArrowRight");
    assert.equal((await position())[0], first + 2);
    await page.locator("#operations").getByText(`mknod /${IMAGE_TAG}`).click();
    await page.locator("#steps").getByText(`inode of /${IMAGE_TAG}`).first().click();
    assert.ok((await page.textContent("#says")).includes(IMAGE_TAG));
    assert.match(await page.textContent("#log-note"), /^0 of/);
    await page.keyboard.press("End");
    assert.deepEqual((await position()).slice(0, 2), [steps, steps]);
    const misses = (await position())[3];
    assert.ok(misses >= 3500 * 8 && misses <= cache.misses, `${misses}`);
    assert.match(await page.textContent("#log-note"), /^[1-9].* of .* committed/);
    assert.ok(
      (await page.locator("li").count()) < 2000,
      "only the lines near the step should exist",
    );
    assert.deepEqual(surprises, []);
  },
);
