/** What the tests have a worker do. The page names a job, and gets its result or its error. */
import git from "isomorphic-git";
import { mkfs, openImage, openMemory } from "pintosfs/browser";
import { contentsOf } from "./contents.js";

const failureOf = (promise) =>
  promise.then(
    () => "no failure",
    ({ code, message }) => `${code}: ${message}`,
  );
const upload = async (body) => void (await fetch("/upload", { method: "POST", body }));
const download = async () => (await fetch("/download")).blob();
const root = () => navigator.storage.getDirectory();

const JOBS = {
  async commit() {
    await mkfs("git.img", { size: "16M", label: "repository" });
    const fs = await openImage("git.img");
    const [dir, author] = ["/repo", { name: "A", email: "a@example.com" }];
    await git.init({ fs, dir });
    const commits = [];
    for (let index = 0; index < 5; index++) {
      await fs.promises.writeFile(`${dir}/file-${index}`, contentsOf(index));
      await git.add({ fs, dir, filepath: `file-${index}` });
      commits.unshift(await git.commit({ fs, dir, author, message: `Commit ${index}` }));
    }
    await upload(await fs.exportImage());
    await fs.close();
    return commits;
  },

  async importImage() {
    await mkfs("copy.img", { image: await download() });
    const fs = await openImage("copy.img", { readOnly: true });
    const text = fs.readFileSync("/from-linux", "utf8");
    const write = await failureOf(fs.promises.writeFile("/new", ""));
    await upload(await fs.exportImage());
    await fs.close();
    return { text, write };
  },

  /** It never ends. The page is told of each file once that is synced. */
  async load(first) {
    if (first === 0) await mkfs("load.img", { size: "64M" });
    const fs = await openImage("load.img", { cacheSize: "256K" });
    for (let index = first; ; index++) {
      fs.writeFileSync("/draft", contentsOf(index));
      fs.renameSync("/draft", `/file-${index}`);
      await fs.sync();
      postMessage({ synced: index });
      for (let more = 0; more < 4; more++) fs.writeFileSync(`/unsynced-${more}`, contentsOf(more));
    }
  },

  async uploadFile(name) {
    await upload(await (await (await root()).getFileHandle(name)).getFile());
  },

  async refusals() {
    await mkfs("disk.img", { size: "4M" });
    const fs = await openImage("disk.img");
    fs.writeFileSync("/kept", "kept");
    const busy = await failureOf(openImage("disk.img"));
    await fs.close();
    const notes = await (
      await (await root()).getFileHandle("notes", { create: true })
    ).createWritable();
    await notes.write("my notes");
    await notes.close();
    const results = {
      busy,
      volume: await failureOf(mkfs("disk.img")),
      data: await failureOf(mkfs("notes")),
      missing: await failureOf(openImage("missing.img")),
      badImage: await failureOf(mkfs("disk.img", { image: new Uint8Array(9999), force: true })),
      quota: await failureOf(mkfs("disk.img", { size: "1G", force: true })),
    };
    const again = await openImage("disk.img");
    results.kept = again.readFileSync("/kept", "utf8");
    await again.close();
    await mkfs("disk.img", { force: true });
    results.forced = (await openImage("disk.img")).readdirSync("/").join();
    return results;
  },

  async snapshots() {
    await mkfs("fixture.img", { size: "4M" });
    const first = await openImage("fixture.img");
    first.writeFileSync("/a", "kept");
    await first.snapshots.create("fixture");
    first.writeFileSync("/a", "changed");
    first.writeFileSync("/b", "added");
    const image = await first.exportImage();
    await first.close();
    await upload(image);
    const results = [];
    for (const fs of [await openImage("fixture.img"), await openMemory({ image })]) {
      const old = fs.readFileSync("/.snapshots/fixture/a", "utf8");
      const changes = (await fs.snapshots.diff("fixture")).map(({ kind }) => kind);
      fs.snapshots.restoreSync("fixture");
      await fs.snapshots.delete("fixture");
      results.push([old, ...changes, ...fs.readdirSync("/"), fs.readFileSync("/a", "utf8")]);
    }
    return results;
  },

  async memory() {
    const fs = await openMemory();
    fs.writeFileSync("/a", "in memory");
    return (await openMemory({ image: await fs.exportImage() })).promises.readFile("/a", "utf8");
  },
};

self.onmessage = ({ data: [job, ...args] }) =>
  JOBS[job](...args).then(
    (result) => postMessage({ result }),
    (error) => postMessage({ error: error.stack }),
  );
