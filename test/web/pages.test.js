import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { hugeImage, IMAGE_TAG, SCRIPT } from "../support/huge-image.js";
import { mounted, mountTest, pintosfs, run } from "../support/mounts.js";
import { defer, MIB, test } from "../support/test.js";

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

test("the page of a 100 GiB image is small, works, and shows names as text", async (t) => {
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
});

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
