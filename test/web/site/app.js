/** A user's program, for a bundler to build. It shows what it finds in the page's title. */
import { openImage, openMemory } from "pintosfs/browser";

async function main() {
  const fs = await openMemory();
  fs.mkdirSync("/notes");
  await fs.promises.writeFile("/notes/a.txt", "hello");
  const refusal = await openImage("disk.img").catch((error) => error.message);
  return `${fs.globSync("**/*.txt")} ${fs.readFileSync("/notes/a.txt")}; ${refusal}`;
}

main()
  .catch(String)
  .then((text) => {
    document.title = text;
  });
