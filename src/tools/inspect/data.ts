/** What `inspect` finds, as plain data. This file imports nothing, so that pages can share it. */

/** A run of a file's blocks, or a block of pointers with what it leads to. */
export type PointerNode =
  | { index: number; block: number; count: number; unwritten?: true }
  | { index: number; block: number; level: number; children: PointerNode[] };

export interface DecodedField {
  offset: number;
  size: number;
  name: string;
  value: string;
  /** In hexadecimal. */
  bytes: string;
}

export interface Decoded {
  block: number;
  label: string;
  /** The file that it belongs to. */
  inode?: number;
  path?: string;
  notes: string[];
  fields: DecodedField[];
}
