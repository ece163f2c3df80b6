/**
 * The system log, for a process that has no terminal. syslog(3) will not do for a mount: it looks
 * up /dev/log and the time zone at any moment, and waits for a logger that may be waiting for us.
 */
import { basename, dirname } from "node:path";
import { errnoOf } from "../../device/errors.js";
import { fs } from "../fs.js";
import { HeldDirectory, O_PATH } from "./held-directory.js";
import { cFunction, cString } from "./libc.js";

const SOCKET = "/dev/log";
const LOG_DAEMON_NOTICE = (3 << 3) | 5;
const AF_UNIX = 1;
const SOCK = { datagram: 2, stream: 1 };
const NONBLOCK_CLOEXEC = 0o4000 | 0o2000000;

const socket = cFunction("socket", () => ["int", "int", "int", "int"]);
const connect = cFunction("connect", () => ["int", "int", "void *", "uint"]);

/** Each line connects anew, so the logger may be restarted. A line that it cannot take is lost. */
function send(name: string, line: string): void {
  const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), cString(name)]);
  for (const type of [SOCK.datagram, SOCK.stream]) {
    const fd = socket()(AF_UNIX, type | NONBLOCK_CLOEXEC, 0);
    try {
      if (connect()(fd, address, address.length) !== 0) continue;
      return void fs.writeSync(fd, type === SOCK.stream ? `${line}\0` : line);
    } finally {
      fs.closeSync(fd);
    }
  }
}

/** Writing a line makes the present root the working directory. */
export function openSyslog(): (line: string) => void {
  const path = fs.existsSync(SOCKET) ? fs.realpathSync(SOCKET) : SOCKET;
  const [directory, root] = [new HeldDirectory(dirname(path)), new HeldDirectory("/")];
  return (line) => {
    try {
      // A symbolic link that has appeared there since could lead anywhere.
      const found = directory.open(basename(path), O_PATH | fs.constants.O_NOFOLLOW);
      const isSocket = fs.fstatSync(found).isSocket();
      fs.closeSync(found);
      if (!isSocket) return;
      // There is no connect(2) that starts from a descriptor.
      directory.enter();
      try {
        send(basename(path), `<${LOG_DAEMON_NOTICE}>pintosfs[${process.pid}]: ${line}`);
      } finally {
        root.enter();
      }
    } catch (error) {
      if (!errnoOf(error)) throw error;
    }
  };
}
