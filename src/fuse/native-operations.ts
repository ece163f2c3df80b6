/**
 * The operations that the fuse-native package calls, by path, on the same core.
 *
 * The package hands over names as UTF-8 text, with U+FFFD for any other byte. Such names would
 * collapse into one another, so they are refused. It does not say who is calling, so all that is
 * made belongs to the mount's owner, the only user who is let in.
 */
import { Walk } from "../api/walk.js";
import { timeInMs } from "../core/environment.js";
import type { Changes } from "../core/files.js";
import { currentOwner } from "../core/format-volume.js";
import type { NewFile } from "../core/names.js";
import type { Volume } from "../core/volume.js";
import { NAME_MAX } from "../format/directory-node.js";
import { type Inode, PERMISSIONS, TYPE } from "../format/inode.js";
import { FsError } from "../os/errors.js";
import type { Time } from "../os/metadata.js";
import { answerControl, isControl } from "./control.js";

const UNCHANGED_ID = 2 ** 32 - 1;

function bytesOf(text: string): Buffer {
  if (text.includes("\ufffd")) throw new FsError("EILSEQ");
  return Buffer.from(text);
}

/** Each takes the package's arguments, and resolves to what follows the error in its callback. */
export function nativeOperations(volume: Volume) {
  const { files, names, xattrs } = volume;
  const on = <T>(path: string, use: (inode: Inode, walk: Walk) => T | Promise<T>) =>
    Walk.run(volume, async (walk) =>
      use(await walk.resolve(bytesOf(path), { follow: false }), walk),
    );
  const change = async (path: string, changes: Changes) => {
    await on(path, ({ number }) => files.change(number, changes));
  };
  const create = (path: string, spec: Omit<NewFile, "uid" | "gid">) =>
    Walk.run(
      volume,
      async (walk) => (await walk.create(bytesOf(path), { ...spec, ...currentOwner() })).number,
    );
  const remove = (path: string, kind: "file" | "directory") =>
    Walk.run(volume, (walk) => walk.remove(bytesOf(path), kind));
  // The package would show a time before 1970 as one in the far future.
  const milliseconds = (time: Time) => Math.max(0, Math.floor(timeInMs(time)));

  return {
    getattr: (path: string) =>
      on(path, (inode) => [
        {
          ...inode,
          ino: inode.number,
          nlink: inode.links,
          blocks: volume.sectorsOf(inode),
          atime: milliseconds(inode.atime),
          mtime: milliseconds(inode.mtime),
          ctime: milliseconds(inode.ctime),
        },
      ]),
    readdir: (path: string) =>
      on(path, async ({ number }) => {
        const listed: string[] = [];
        const kinds: object[] = [];
        const directory = await names.list(number, 0, ({ name, target, type }) => {
          kinds.push({ ino: target, mode: type });
          return listed.push(name.toString()) > 0;
        });
        await files.noteAccess(directory);
        return [listed, kinds];
      }),
    readlink: (path: string) =>
      on(path, async ({ number }) => [
        bytesOf((await files.readLink(number)).toString()).toString(),
      ]),
    // libfuse hides an open file that is unlinked, by renaming it, so its number stays good.
    open: (path: string) => on(path, ({ number }) => [number]),
    create: async (path: string, mode: number) => [
      await create(path, { mode: TYPE.file | (mode & PERMISSIONS) }),
    ],
    read: async (_: string, number: number, buffer: Buffer, __: number, position: number) => [
      await files.read(number, position, buffer),
    ],
    write: async (_: string, number: number, buffer: Buffer, __: number, position: number) => [
      (await files.write(number, position, buffer)).count,
    ],
    async mknod(path: string, mode: number, rdev: number) {
      await create(path, { mode, rdev });
    },
    async mkdir(path: string, mode: number) {
      await create(path, { mode: TYPE.directory | (mode & PERMISSIONS) });
    },
    async symlink(target: string, path: string) {
      await create(path, { mode: TYPE.symlink | 0o777, target: bytesOf(target) });
    },
    link: (from: string, to: string) => on(from, (inode, walk) => walk.link(inode, bytesOf(to))),
    unlink: (path: string) => remove(path, "file"),
    rmdir: (path: string) => remove(path, "directory"),
    rename: (from: string, to: string) =>
      Walk.run(volume, (walk) => walk.rename(bytesOf(from), bytesOf(to))),
    truncate: (path: string, size: number) => change(path, { size }),
    chmod: (path: string, mode: number) => change(path, { mode }),
    chown: (path: string, uid: number, gid: number) =>
      change(path, {
        uid: uid === UNCHANGED_ID ? undefined : uid,
        gid: gid === UNCHANGED_ID ? undefined : gid,
      }),
    utimens: (path: string, atime: Time, mtime: Time) => change(path, { atime, mtime }),
    setxattr: (path: string, name: string, value: Buffer, _: number, flags: number) =>
      on(path, ({ number }) => xattrs.set(number, bytesOf(name), value, flags)),
    removexattr: (path: string, name: string) =>
      on(path, ({ number }) => xattrs.set(number, bytesOf(name), undefined)),
    getxattr: (path: string, text: string) =>
      on(path, async ({ number }) => {
        const name = bytesOf(text);
        if (isControl(number, name))
          return [await answerControl(volume.store, name, process.getuid!())];
        return [await xattrs.get(number, name)];
      }),
    listxattr: (path: string) =>
      on(path, async ({ number }) => [(await xattrs.list(number)).map(({ name }) => name)]),
    fsync: () => volume.sync(),
    fsyncdir: () => volume.sync(),
    async statfs() {
      const usage = await volume.usage();
      return [{ ...usage, frsize: usage.bsize, favail: usage.ffree, namemax: NAME_MAX }];
    },
  };
}
