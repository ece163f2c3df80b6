/** What each way of loading the library must be able to do. It resolves to a line to compare. */

exports.trial = async ({ mkfs, openImage, openMemory }, image) => {
  await mkfs(image, { size: "8M" });
  const volume = await openImage(image);
  await volume.writeFile("/large.bin", new Uint8Array(1 << 20));
  await volume.writeFile(new TextEncoder().encode("/a.txt"), "text");
  await volume.utimes("/a.txt", new Date(0), new Date(5000));
  const copy = volume.createReadStream("/a.txt").pipe(volume.createWriteStream("/b.txt"));
  await new Promise((done) => copy.on("close", done));
  await volume.close();

  const again = await openImage(image, { readOnly: true });
  const handle = await again.open("/b.txt");
  const error = await again.readFile("/missing").catch((error) => error);
  const results = [
    await handle.readFile("utf8"),
    await new Promise((done) => again.stat("/a.txt", (_, stats) => done(stats.mtimeMs))),
    ...again.globSync("*.txt").sort(),
    error instanceof Error && error.code,
    await openImage(`${image}.missing`).catch((error) => error.code),
    (await openMemory()).globSync("*").length,
  ];
  await handle.close();
  await again.close();
  return results.join(" ");
};

exports.WANTED = "text 5000 a.txt b.txt ENOENT ENOENT 0";
