/**
 * mount(2) and umount2(2), and the socket calls by which fusermount3 hands over a descriptor.
 */
import { cFunction, checked, cString, koffi, lazy } from "./libc.js";

const UMOUNT = { force: 1, detach: 2, noFollow: 8 };
const AF_UNIX = 1;
const SOCK_STREAM_CLOEXEC = 1 | 0o2000000;
const MSG_DONTWAIT_CLOEXEC = 0x40 | 0x40000000;
const F_SETFL = 4;
const F_DUPFD_CLOEXEC = 1030;
const O_NONBLOCK = 0o4000;
const POLLIN = 1;

const oneDescriptor = lazy(() =>
  koffi().struct({ length: "size_t", level: "int", type: "int", fd: "int" }),
);
const message = lazy(() =>
  koffi().struct({
    name: "void *",
    nameLength: "uint",
    vector: koffi().pointer(koffi().struct({ base: "void *", length: "size_t" })),
    vectorLength: "size_t",
    control: "void *",
    controlLength: "size_t",
    flags: "int",
  }),
);

const mountCall = cFunction("mount", () => ["int", "void *", "void *", "str", "ulong", "str"]);
const umount2 = cFunction("umount2", () => ["int", "void *", "int"]);
const syncfs = cFunction("syncfs", () => ["int", "int"]);
const poll = cFunction("poll", () => ["int", "void *", "ulong", "int"]);
const socketpair = cFunction("socketpair", () => ["int", "int", "int", "int", "void *"]);
const recvmsg = cFunction("recvmsg", () => ["int", "int", koffi().pointer(message()), "int"]);
const fcntl = cFunction("fcntl", () => ["int", "int", "int", "long"]);

const getpagesize = cFunction("getpagesize", () => ["int"]);

export function pageSize(): number {
  return getpagesize()();
}

export function mount(source: string, target: string, type: string, flags: number, data: string) {
  checked(mountCall()(cString(source), cString(target), type, flags, data));
}

export function unmount(target: string, { lazily = false, force = false } = {}): void {
  checked(
    umount2()(
      cString(target),
      UMOUNT.noFollow | (lazily ? UMOUNT.detach : 0) | (force ? UMOUNT.force : 0),
    ),
  );
}

/** Runs a call on another thread, for one that may make the kernel send requests to this one. */
function offThread(call: ReturnType<typeof cFunction>, ...args: unknown[]): Promise<number> {
  return new Promise((done, fail) =>
    call().async(...args, (error: unknown, result: number) => (error ? fail(error) : done(result))),
  );
}

/** Returns whether it worked. The mount leaves the tree now, and ends when its last user does. */
export async function detachOwnMount(target: string): Promise<boolean> {
  return (await offThread(umount2, cString(target), UMOUNT.noFollow | UMOUNT.detach)) === 0;
}

/** Makes the kernel send us the dirty pages that it holds for the filesystem of `fd`. */
export async function syncOwnMount(fd: number): Promise<void> {
  await offThread(syncfs, fd);
}

/** Resolves when a /dev/fuse descriptor that others read and close has lost its mount. */
export async function connectionEnd(fd: number): Promise<void> {
  const watched = Int32Array.of(checked(fcntl()(fd, F_DUPFD_CLOEXEC, 0)), 0);
  // It asks for no event, so only an error ends the wait. The timeout lets the process exit.
  while ((await offThread(poll, watched, 1, 1000)) <= 0);
}

export function isReadable(fd: number): boolean {
  return poll()(Int32Array.of(fd, POLLIN), 1, 0) > 0;
}

export function socketPair(): [number, number] {
  const ends = new Int32Array(2);
  checked(socketpair()(AF_UNIX, SOCK_STREAM_CLOEXEC, 0, ends));
  return [ends[0]!, ends[1]!];
}

/** The descriptor that waits on a socket by SCM_RIGHTS, with close-on-exec set. */
export function receiveDescriptor(socket: number): number | undefined {
  const control = Buffer.alloc(koffi().sizeof(oneDescriptor()));
  const header = {
    name: null,
    nameLength: 0,
    vector: { base: Buffer.alloc(1), length: 1 },
    vectorLength: 1,
    control,
    controlLength: control.length,
    flags: 0,
  };
  if (recvmsg()(socket, header, MSG_DONTWAIT_CLOEXEC) <= 0) return undefined;
  const received = koffi().decode(control, oneDescriptor());
  return received.length > 0 ? received.fd : undefined;
}

export function setNonBlocking(fd: number): void {
  checked(fcntl()(fd, F_SETFL, O_NONBLOCK));
}
