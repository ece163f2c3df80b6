/**
 * Carries out what a check found. It goes through the journal, so a repair that is cut short can
 * be run again: entries that were not yet put back are then found as lost inodes.
 */
import { currentOwner } from "../../core/format-volume.js";
import { Names } from "../../core/names.js";
import type { Parts } from "../../core/parts.js";
import { STEP_BLOCKS } from "../../core/store.js";
import { KEY } from "../../format/directory-node.js";
import { isDirectory, TYPE } from "../../format/inode.js";
import { ROOT_INODE } from "../../format/layout.js";
import type { Findings } from "./findings.js";

export interface Rescue {
  /** Where the file was, if that is known. */
  from?: string;
  to: string;
}

/** `name`, then `name.1`, `name.2` and so on. */
function* variantsOf(name: string): Generator<Buffer, never> {
  for (let count = 0; ; count++) yield Buffer.from(count === 0 ? name : `${name}.${count}`);
}

async function lostAndFound(names: Names): Promise<{ number: number; name: Buffer }> {
  for (const variants = variantsOf("lost+found"); ; ) {
    const name = variants.next().value;
    const inode =
      (await names.lookup(ROOT_INODE, name)) ??
      (await names.create(ROOT_INODE, name, { mode: TYPE.directory | 0o700, ...currentOwner() }));
    if (isDirectory(inode)) return { number: inode.number, name };
  }
}

/** Gives an inode a name in a directory, and returns it. */
function adopt(
  { store, inodes, directories }: Parts,
  names: Names,
  parent: number,
  number: number,
) {
  return store.transaction(STEP_BLOCKS, () =>
    inodes.editAll([parent, number], async ([directory, inode]) => {
      for (const variants = variantsOf(`#${number}`); ; ) {
        const name = variants.next().value;
        const { entry, key } = await names.locate(directory!, name);
        if (entry) continue;
        await names.enter(directory!, key, name, inode!);
        if (isDirectory(inode!))
          await directories.redirect(inode!, KEY.dotDot, { target: parent, type: TYPE.directory });
        return name;
      }
    }),
  );
}

export async function repair(findings: Findings): Promise<Rescue[]> {
  const { parts } = findings;
  const { store, inodes, directories } = parts;
  for (const patch of findings.patches) await store.transaction(1, async () => patch());
  await store.sync();

  for (const [number, entries] of findings.refills) {
    for (const entry of entries) {
      await store.transaction(STEP_BLOCKS, () =>
        inodes.edit(number, async (directory) => {
          const { key } = await directories.locate(directory, entry.name);
          await directories.insert(directory, { ...entry, key });
        }),
      );
    }
  }

  const rescues: Rescue[] = [];
  if (findings.rescued.size === 0) return rescues;
  const names = new Names(parts);
  const home = await lostAndFound(names);
  for (const [number, from] of findings.rescued) {
    rescues.push({ from, to: `/${home.name}/${await adopt(parts, names, home.number, number)}` });
  }
  return rescues;
}
