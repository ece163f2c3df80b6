/** What the direct driver's handlers work with. */
import type { Volume } from "../../../core/volume.js";
import type { Answer } from "../../driver.js";
import type { IncomingWrites } from "../../incoming-writes.js";
import type { MountOptions } from "../../options.js";
import type { Owners } from "../../owners.js";
import type { Channel, Request } from "../channel.js";
import type { Replies } from "../replies.js";

export interface Served {
  volume: Volume;
  channel: Pick<Channel, "borrow" | "replyNow" | "invalidateAttributes" | "invalidatePages">;
  options: MountOptions;
  owners: Owners;
  replies: Replies;
  writes: IncomingWrites;
  answer: Answer;
}

/** The name that ends a request, without its NUL. */
export function nameIn({ body }: Request, at = 0): Buffer {
  return body.subarray(at, body.length - 1);
}

/** `nameIn`, for the entry of a directory that the request is about. */
export function entryIn(request: Request, at = 0): Buffer {
  request.path = nameIn(request, at);
  return request.path;
}
