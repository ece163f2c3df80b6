/** What a volume takes from the world around it. Tests and reproducible builds pass their own. */
import type { Time } from "../encoding/time.js";

export interface Owner {
  uid: number;
  gid: number;
}

export interface Environment {
  now(): Time;
  random(size: number): Buffer;
  /** Hears of failures that no caller is waiting for. */
  report(error: unknown): void;
}
