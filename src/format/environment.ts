/** What a volume takes from the world around it. Tests and reproducible builds pass their own. */

import type { Crc32 } from "../encoding/crc32.js";
import type { Time } from "../encoding/time.js";

export interface Owner {
  uid: number;
  gid: number;
}

export interface Environment {
  now(): Time;
  random(size: number): Buffer;
  /** A block's checksum starts from its number, which catches one written to the wrong place. */
  crc32: Crc32;
  /** Whoever runs the process, and so owns what it makes. */
  owner(): Owner;
  /** Whether that is root. */
  isRoot(): boolean;
  /** The groups that the owner is in. */
  groups(): number[];
  /** Hears of failures that no caller is waiting for. */
  report(error: unknown): void;
}
