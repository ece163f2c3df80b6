/** just-bash on a volume. Its interface to files differs a little from that of Node. */
import { posix } from "node:path";
import { Bash } from "just-bash";

const SAME = "writeFile appendFile mkdir readdir rm cp chmod symlink link readlink realpath utimes";

const plain = (stats) => ({
  isFile: stats.isFile(),
  isDirectory: stats.isDirectory(),
  isSymbolicLink: stats.isSymbolicLink(),
  ...{ mode: stats.mode, size: stats.size, mtime: stats.mtime, dev: stats.dev, ino: stats.ino },
});

export function bashOn(volume) {
  const fs = {
    ...Object.fromEntries(SAME.split(" ").map((name) => [name, volume[name]])),
    readFile: (path, options) => volume.readFile(path, options ?? "utf8"),
    readFileBuffer: (path) => volume.readFile(path),
    exists: async (path) => volume.existsSync(path),
    stat: async (path) => plain(await volume.stat(path)),
    lstat: async (path) => plain(await volume.lstat(path)),
    mv: volume.rename,
    resolvePath: (base, path) => posix.resolve(base, path),
    getAllPaths: () => volume.readdirSync("/", { recursive: true }).map((path) => `/${path}`),
  };
  return new Bash({ fs, cwd: "/" });
}
