/** A small volume with one of everything, for tests that damage it. */
import { noise } from "./test.js";
import { blocksOf, newVolume } from "./volumes.js";

export const LONG_NAME = "n".repeat(200);

/** Its device is closed. `files` has each file's contents, and `blocks` each path's blocks. */
export async function sampleVolume(profile, blockCount = 1024) {
  const blockSize = profile === "pintos" ? 512 : 4096;
  const opened = await newVolume(profile, blockCount * blockSize);
  const { fs, volume } = opened;
  const files = new Map([
    ["/docs/small", noise(100, 1)],
    ["/docs/deep/medium", noise(5 * blockSize + 7, 2)],
    ["/tagged", noise(10, 3)],
    ...Array.from({ length: 24 }, (_, index) => [
      `/wide/${index}${LONG_NAME}`,
      noise(20, 10 + index),
    ]),
  ]);
  await fs.mkdir("/docs/deep", { recursive: true });
  await fs.mkdir("/wide");
  for (const [path, bytes] of files) await fs.writeFile(path, bytes);
  const sparse = await fs.open("/sparse", "w");
  const { shape } = volume.disk;
  for (const depth of [1, 2, 3])
    await sparse.write(noise(blockSize, depth), 0, blockSize, shape.firstIndex(depth) * blockSize);
  await volume.run(volume.files.reserve((await sparse.stat()).ino, 0, 3 * blockSize));
  await sparse.close();
  await fs.link("/docs/small", "/hard");
  await fs.symlink("docs/small", "/link");
  await fs.symlink("t".repeat(4000), "/long-link");
  await volume.run(
    volume.xattrs.set((await fs.stat("/tagged")).ino, Buffer.from("user.long"), noise(1000, 4)),
  );

  const blocks = {};
  for (const path of ["", ...(await fs.readdir("/", { recursive: true }))])
    blocks[`/${path}`] = await blocksOf(opened, `/${path}`);
  await fs.close();
  return { device: opened.device, layout: volume.disk.layout, shape, files, blocks, blockSize };
}
