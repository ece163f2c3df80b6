/**
 * What the random calls of `node-fs.test.js` do not reach: patterns, filters, watchers and blobs.
 */
import assert from "node:assert/strict";
import { once } from "node:events";
import nodeFs from "node:fs";
import { openMemory } from "../../dist/index.js";
import { scratch, test } from "../support/test.js";

const FILES = ["a.js", "b.ts", "src/a.js", "src/vendor/v.js", "vendor/.dot.js", "vendor/a.js"];

async function twoTrees(t) {
  const [{ fs: ours }, home] = [await openMemory(), scratch(t)];
  for (const fs of [nodeFs, ours]) {
    for (const name of ["src/vendor", "vendor"])
      fs.mkdirSync(`${home}/${name}`, { recursive: true });
    for (const name of FILES) fs.writeFileSync(`${home}/${name}`, name);
  }
  return { ours, home };
}

test("glob's exclusions start at its cwd, however they are spelled", async (t) => {
  const { ours, home } = await twoTrees(t);
  const odd = `${home}-[a]{b,c}`;
  ours.cpSync(home, odd, { recursive: true });
  const found = (cwd, exclude) => ours.globSync("**/*.js", { cwd, exclude }).sort().join(" ");
  for (const cwd of [home, odd]) {
    for (const one of ["./vendor/**", "vendor/", "./vendor", "src/../vendor/*", "vendor//a.js"])
      assert.equal(found(cwd, [one]), "a.js src/a.js src/vendor/v.js", one);
    assert.equal(found(cwd, ["./**/vendor/*"]), "a.js src/a.js");
    assert.equal(
      found(cwd, (name) => name === "vendor"),
      "a.js src/a.js",
    );
  }
  assert.equal(found(home, [`${home}/src/**`]), "a.js vendor/a.js");
  assert.equal(found(`${home}/src`, ["**/src/**"]), "a.js vendor/v.js");
});

const skip = Number.parseInt(process.versions.node, 10) < 24 && "needs the glob of Node 24";
test("glob finds what Node's does, for each pattern and exclusion", { skip }, async (t) => {
  const { ours, home } = await twoTrees(t);
  const patterns = "* ** **/*.js ./*.js */ */*.js src/** {src,vendor}/a.* **/.* src/../*.ts a.js";
  const exclusions = "none vendor vendor/ ./vendor/** **/vendor **/a.js ./a.js *.ts src/* */*";
  for (const pattern of patterns.split(" ")) {
    for (const exclusion of exclusions.split(" ")) {
      const found = (fs) => fs.globSync(pattern, { cwd: home, exclude: [exclusion] }).sort();
      assert.deepEqual(found(ours), found(nodeFs), `${pattern} without ${exclusion}`);
    }
  }
});

const TRIALS = {
  "cpSync with an asynchronous filter": (fs, home) =>
    fs.cpSync(`${home}/a.js`, `${home}/copy`, { filter: async () => false }),
  "a blob of no file": (fs, home) => fs.openAsBlob(`${home}/none`).catch(() => "rejected"),
  "a blob with a wrong type": (fs, home) => fs.openAsBlob(`${home}/a.js`, { type: 1 }),
  async "a blob"(fs, home) {
    const blob = await fs.openAsBlob(`${home}/a.js`, { type: "text/plain" });
    return [blob.type, await blob.text()];
  },
  "watching no file": (fs, home) => fs.watch(`${home}/none`),
  "polling at a wrong interval": (fs, home) => fs.watchFile(home, { interval: -1 }, () => {}),
  async "polling no file, and ending that under another spelling"(fs, home) {
    const poller = fs.watchFile(`${home}/none`, () => {});
    const [now] = await once(poller, "change");
    fs.unwatchFile(`${home}/./none`);
    await once(poller, "stop");
    return [now.blksize, now.ino, now.mtimeMs];
  },
  "the parents in a recursive listing": (fs, home) =>
    fs
      .readdirSync(`${home}/./src/`, { recursive: true, withFileTypes: true })
      .map(({ parentPath, name }) => `${parentPath} ${name}`)
      .sort(),
};

for (const [name, trial] of Object.entries(TRIALS)) {
  test(`${name} ends as it does in Node`, async (t) => {
    const { ours, home } = await twoTrees(t);
    const outcome = async (fs) => {
      try {
        return await trial(fs, home);
      } catch ({ name, code, syscall, filename }) {
        return { name, code, syscall, filename };
      }
    };
    assert.deepEqual(await outcome(ours), await outcome(nodeFs));
  });
}
