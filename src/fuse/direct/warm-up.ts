/**
 * A new process serves requests at half its later speed, until V8 has seen enough of them to
 * compile the code. So a mount's first idle moments go to made-up requests, on a scratch volume in
 * memory.
 */
import { setImmediate as turn } from "node:timers/promises";
import { Volume } from "../../core/volume.js";
import { MemoryDevice } from "../../device/memory-device.js";
import type { Field } from "../../encoding/struct.js";
import { TYPE } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import { profileOf } from "../../format/superblock.js";
import { systemEnvironment } from "../../host/environment.js";
import { runAlone, type Thread } from "../../threads/thread.js";
import { formatVolume } from "../../tools/mkfs.js";
import { type Handlers, newRequest, type Reply } from "./channel.js";
import type { Served } from "./handlers/served.js";
import * as wire from "./protocol.js";
import { Replies } from "./replies.js";

const ROUNDS = 10;
const FILES = 100;
const VOLUME_BLOCKS = 2048;
const CACHE_BLOCKS = 64;
/** After so many real requests, real work is under way, and needs the processors. */
const BUSY_REQUESTS = 64;
const NOTHING = Buffer.alloc(0);

/** A structure that is zero but for some fields, and then a name or contents. */
function bodyOf<T>(fields: Field<T>, values: Partial<T>, rest: Buffer = NOTHING): Buffer {
  const body = Buffer.concat([Buffer.alloc(fields.size), rest]);
  fields.write(body, 0, { ...fields.read(body, 0), ...values });
  return body;
}

class WarmUpWorkload {
  constructor(
    private readonly volume: Volume,
    private readonly handlers: Handlers,
    private readonly realRequests: () => number,
  ) {}

  async run(): Promise<void> {
    const { blockSize } = this.volume.disk.layout;
    const named = (text: string) => Buffer.from(`${text}\0`);
    const mknod = (name: Buffer) => bodyOf(wire.MknodIn, { mode: TYPE.file | 0o644 }, name);
    const write = (size: number) => bodyOf(wire.TransferIn, { size }, Buffer.alloc(size, 1));
    const read = bodyOf(wire.TransferIn, { size: blockSize });
    const writes = [write(blockSize / 2), write(blockSize / 2), write((5 * blockSize) / 2)];
    const capability = bodyOf(wire.Size, {}, named("security.capability"));
    const chmod = bodyOf(wire.SetattrIn, { valid: wire.SET.mode | wire.SET.mtime, mode: 0o600 });
    const forget = bodyOf(wire.ForgetIn, { count: 3 });
    const names = Array.from({ length: FILES }, (_, index) =>
      named(`a name like any other ${index}`),
    );
    const mkdir = bodyOf(wire.MkdirIn, { mode: 0o755 }, named("directory"));
    const directory = this.ask("mkdir", ROOT_INODE, mkdir);

    for (let round = 0; round < ROUNDS; round++) {
      const files: number[] = [];
      for (const [index, name] of names.entries()) {
        if (!(await this.mayGoOn())) return;
        this.ask("lookup", directory, name);
        const file = this.ask("mknod", directory, mknod(name));
        this.ask("getattr", directory);
        this.ask("getxattr", file, capability);
        this.ask("write", file, writes[index % writes.length]);
        this.ask("setattr", file, chmod);
        files.push(file);
      }
      this.ask("fsync", directory);
      this.ask("readdirplus", directory, bodyOf(wire.ListIn, { size: 16384 }));
      for (const [index, name] of names.entries()) {
        if (!(await this.mayGoOn())) return;
        this.ask("lookup", directory, name);
        this.ask("read", files[index]!, read);
        this.ask("unlink", directory, name);
        this.ask("forget", files[index]!, forget);
      }
    }
  }

  /** Returns the inode that it has made, if it has. */
  private ask(name: keyof Handlers, node: number, body: Buffer = NOTHING): number {
    const header = { opcode: wire.OPCODE[name], unique: 1, node, uid: 0, gid: 0, pid: 0 };
    const request = newRequest(header, body, undefined);
    const thread = this.handlers[name]!(request) as Thread<Reply>;
    const reply = this.volume.scheduler.runNow(request, thread);
    return name === "mkdir" || name === "mknod" ? wire.EntryOut.read(reply as Buffer, 0).node : 0;
  }

  /** Real requests come first. */
  private async mayGoOn(): Promise<boolean> {
    await turn();
    return this.realRequests() < BUSY_REQUESTS;
  }
}

export async function warmUp(
  real: Served,
  handlersFor: (served: Served) => Handlers,
  realRequests: () => number,
): Promise<void> {
  const profile = profileOf(real.volume.disk.superblock);
  const size = VOLUME_BLOCKS * profile.blockSize;
  const device = new MemoryDevice(size);
  await runAlone(formatVolume(device, { profile, size }, systemEnvironment()));
  const volume = await Volume.open(device, {
    environment: systemEnvironment(),
    cacheSize: CACHE_BLOCKS * profile.blockSize,
  });
  const channel: Served["channel"] = {
    borrow: (_, length) => Buffer.allocUnsafe(length),
    replyNow() {},
    invalidateAttributes() {},
    *invalidatePages() {},
  };
  const replies = new Replies(volume, real.owners, real.options);
  await new WarmUpWorkload(
    volume,
    handlersFor({ ...real, volume, channel, replies }),
    realRequests,
  ).run();
  await volume.run(volume.close());
}
