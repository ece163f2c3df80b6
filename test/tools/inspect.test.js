import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { mkfs, openImage } from "../../dist/index.js";
import { pintosfs, run } from "../support/mounts.js";
import { defer, MIB, noise, scratch, test } from "../support/test.js";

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

    const browser = await chromium.launch({ executablePath: run("which", ["chromium"]).trim() });
    defer(t, () => browser.close());
    const page = await browser.newPage();
    const surprises = [];
    page.on("dialog", (dialog) => surprises.push(dialog.message()) && dialog.dismiss());
    page.on("pageerror", (error) => surprises.push(error));
    page.on("request", (request) => request.isNavigationRequest() || surprises.push(request.url()));
    await page.goto(`${pathToFileURL(`${image}.html`)}`);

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
    assert.deepEqual(surprises, []);
  },
);
