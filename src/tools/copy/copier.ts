/**
 * Copies a tree with its modes, owners, times, links, holes and extended attributes.
 *
 * It never writes outside its target: names have no slashes, it descends only into real
 * directories, and it replaces a link that is in its way instead of following it. A file that is
 * replaced stays whole until its replacement is.
 */
import { componentsOf, joinPath } from "../../api/walk.js";
import { isDirectory, TYPE, typeOf } from "../../format/inode.js";
import { damaged, errnoOf, FsError, reasonOf } from "../../os/errors.js";
import type { Chunk, Metadata, Tree } from "./tree.js";

export interface CopyOptions {
  /** Hears of each file that could not be copied. It may throw to stop the copy. */
  onError(error: FsError): void;
  onProgress?(files: number, bytes: number): void;
  /** Changes the metadata on its way. */
  adjust?(metadata: Metadata): Metadata;
  /** The identities of the images in use, which are neither copied nor replaced. */
  images: Set<string>;
}

/** On Windows these would lead a name out of its directory. */
const UNSAFE_NAME = process.platform === "win32" ? /[\\:]/ : /\//;

export class Copier {
  private files = 0;
  private bytes = 0;
  private readonly firstNames = new Map<string, Buffer>();
  private readonly sourceDirectories = new Set<string>();
  private readonly targetDirectories = new Set<string>();

  constructor(
    private readonly source: Tree,
    private readonly target: Tree,
    private readonly options: CopyOptions,
  ) {}

  async copy(from: Buffer, to: Buffer, follow = false): Promise<void> {
    try {
      const metadata = await this.source.stat(from, follow);
      if (!metadata) throw new FsError("ENOENT");
      if (this.options.images.has(metadata.identity)) return;
      const existing = await this.target.stat(to);
      if (existing?.identity === metadata.identity)
        throw new FsError("EINVAL", "they are the same file");
      if (isDirectory(metadata)) await this.copyDirectory(from, to, metadata, existing);
      else await this.copyFile(from, to, metadata, existing);
      this.options.onProgress?.(++this.files, this.bytes);
    } catch (error) {
      const code = errnoOf(error);
      if (!code || error instanceof CopyFailure) throw error;
      const what = `cannot copy ${this.source.label(from)} to ${this.target.label(to)}`;
      this.options.onError(new CopyFailure(code, `${what}: ${reasonOf(error)}`));
    }
  }

  private async copyDirectory(
    from: Buffer,
    to: Buffer,
    metadata: Metadata,
    existing: Metadata | undefined,
  ) {
    if (existing && !isDirectory(existing))
      throw new FsError("ENOTDIR", "a directory cannot replace a file or link");
    if (this.targetDirectories.has(metadata.identity))
      throw new FsError("EINVAL", "a directory cannot go into itself");
    if (this.sourceDirectories.has(metadata.identity))
      throw damaged("the directory has more than one name");
    this.sourceDirectories.add(metadata.identity);
    const names = await this.source.list(from);
    if (!existing) await this.target.make(to, metadata);
    this.targetDirectories.add((await this.target.stat(to))!.identity);
    for (const name of names) {
      if (UNSAFE_NAME.test(name.toString()))
        throw new FsError("EINVAL", `the name ${name} is not safe here`);
      await this.copy(joinPath(from, name), joinPath(to, name));
    }
    await this.finish(from, to, metadata);
  }

  private async copyFile(
    from: Buffer,
    to: Buffer,
    metadata: Metadata,
    existing: Metadata | undefined,
  ) {
    const { source, target } = this;
    if (existing) this.checkReplaceable(existing, metadata);
    const draft = existing ? besideOf(to) : to;
    const firstName = this.firstNames.get(metadata.identity);
    if (firstName) await target.link(firstName, draft);
    else
      await target.make(
        draft,
        metadata,
        typeOf(metadata) === TYPE.symlink ? await source.readLink(from) : undefined,
      );
    try {
      if (!firstName) {
        if (typeOf(metadata) === TYPE.file)
          await target.write(draft, this.counted(source.read(from)), metadata.size);
        await this.finish(from, draft, metadata);
      }
      if (existing) await target.rename(draft, to);
    } catch (error) {
      await target.unlink(draft).catch(() => {});
      throw error;
    }
    if (metadata.links > 1 && !firstName) this.firstNames.set(metadata.identity, to);
  }

  private checkReplaceable(existing: Metadata, metadata: Metadata): void {
    if (this.options.images.has(existing.identity))
      throw new FsError("EBUSY", "that is the image itself");
    if (isDirectory(existing)) throw new FsError("EISDIR", "a file cannot replace a directory");
    if (![TYPE.file, TYPE.symlink, typeOf(metadata)].includes(typeOf(existing))) {
      throw new FsError(
        "EEXIST",
        "a special file is in the way; to write into one, use `pintosfs cat`",
      );
    }
  }

  private async finish(from: Buffer, to: Buffer, metadata: Metadata): Promise<void> {
    await this.target.setMetadata(
      to,
      this.options.adjust?.(metadata) ?? metadata,
      await this.source.xattrs(from),
    );
  }

  private async *counted(chunks: AsyncIterable<Chunk>): AsyncIterable<Chunk> {
    for await (const chunk of chunks) {
      yield chunk;
      this.bytes += chunk.bytes.length;
      this.options.onProgress?.(this.files, this.bytes);
    }
  }
}

/** A failure that already names its file. */
class CopyFailure extends FsError {}

/** A scratch name in the same directory. */
function besideOf(path: Buffer): Buffer {
  const directory = path.subarray(0, path.length - componentsOf(path).at(-1)!.length);
  return joinPath(directory, Buffer.from(`.pintosfs-copy-${process.pid}`));
}
