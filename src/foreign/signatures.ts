/**
 * How other formats mark what they hold.
 *
 * A signature can stop the repair of a volume whose first block is damaged. So each asks for
 * about 32 bits or more, which noise matches once in billions of times.
 */

export interface Signature {
  what: string;
  /** Where its header may lie, in bytes. Each place is the start of a sector. */
  places: number[];
  /** What the header holds at each offset, as Latin-1 text, or a list of what it may hold. */
  marks: Record<number, string | string[]>;
  remedy?: string | undefined;
}

const KIB = 1024;
const CONVERT = "`qemu-img convert -O raw` makes a plain copy of it";
const BCACHE = "\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81";
const BCACHEFS = "\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef";
const RAID = "\xfc\x4e\x2b\xa9";
const MAX_INT32 = "\xff\xff\xff\x7f";
const SWAP = ["SWAPSPACE2", "SWAP-SPACE", "S1SUSPEND", "S2SUSPEND", "ULSUSPEND"];

/** Each byte from `first` to `last`, followed by `rest`. */
function anyOf(first: number, last: number, rest = ""): string[] {
  const length = last + 1 - first;
  return Array.from({ length }, (_, index) => String.fromCharCode(first + index) + rest);
}

/** The signatures for a device of `size` bytes. Where two match, the first is meant. */
export function signaturesFor(size: number): Signature[] {
  const fromEnd = (back: number, alignment: number) => size - (size % alignment) - back;
  const upTo = (last: number) => anyOf(0, last, "\0\0\0");
  const zfsLabels = [0, 256 * KIB, fromEnd(512 * KIB, 256 * KIB), fromEnd(256 * KIB, 256 * KIB)];
  const rows: [what: string, at: number | number[], marks: Signature["marks"], remedy?: string][] =
    [
      [
        "a gzip file",
        0,
        { 0: "\x1f\x8b\x08", 3: anyOf(0, 31), 8: ["\0", "\x02", "\x04"] },
        "unpack it with gunzip first",
      ],
      ["an xz file", 0, { 0: "\xfd7zXZ" }, "unpack it with unxz first"],
      ["a zstd file", 0, { 0: "\x28\xb5\x2f\xfd" }, "unpack it with unzstd first"],
      ["a bzip2 file", 0, { 0: "BZh", 4: "1AY&SY" }, "unpack it with bunzip2 first"],
      ["a zip archive", 0, { 0: "PK\x03\x04" }],
      ["a tar archive", 0, { 257: "ustar" }, "tar can read it"],
      ["an SQLite database", 0, { 0: "SQLite format 3" }],

      ["a qcow2 disk image", 0, { 0: "QFI\xfb" }, CONVERT],
      ["a QED disk image", 0, { 0: "QED\0" }, CONVERT],
      ["a VMDK disk image", 0, { 0: "KDMV" }, CONVERT],
      ["a VHD disk image", [0, fromEnd(512, 512)], { 0: "conectix" }, CONVERT],
      ["a VHDX disk image", 0, { 0: "vhdxfile" }, CONVERT],
      ["a VDI disk image", 0, { 64: "\x7f\x10\xda\xbe" }, CONVERT],

      ["a LUKS container", 0, { 0: "LUKS\xba\xbe" }, "open it with cryptsetup first"],
      ["a BitLocker container", 0, { 3: "-FVE-FS-" }, "open it with cryptsetup first"],
      [
        "a member of a RAID array",
        [0, 4 * KIB, fromEnd(8 * KIB, 4 * KIB)],
        { 0: RAID, 4: upTo(1) },
      ],
      ["a member of a RAID array", fromEnd(64 * KIB, 64 * KIB), { 0: RAID, 4: upTo(0) }],
      ["an LVM2 physical volume", [0, 512, KIB, 1536], { 0: "LABELONE", 24: "LVM2 001" }],
      [
        "a member of a ZFS pool",
        zfsLabels.map((label) => label + 16 * KIB),
        { 0: "\x01", 20: "\0\0\0\x07version" },
      ],
      ["a Ceph BlueStore device", 0, { 0: "bluestore block device" }],
      [
        "a DRBD device",
        fromEnd(4 * KIB, 4 * KIB),
        { 60: ["\x83\x74\x02\x6b", "\x83\x74\x02\x6c", "\x83\x74\x02\x6d"] },
      ],
      ["a VDO volume", 0, { 0: "dmvdo001" }],
      ["a dm-verity hash device", 0, { 0: "verity\0\0" }],
      ["a dm-integrity device", 0, { 0: "integrt\0" }],
      ["a bcache device", 4 * KIB, { 8: "\x08\0\0\0\0\0\0\0", 24: BCACHE }],
      ["swap space", [4, 8, 16, 32, 64].map((page) => page * KIB - 512), { 502: SWAP }],

      ["an ext2, ext3 or ext4 filesystem", KIB, { 24: upTo(6), 56: "\x53\xef", 76: upTo(1) }],
      ["an XFS filesystem", 0, { 0: "XFSB" }],
      ["a btrfs filesystem", 64 * KIB, { 64: "_BHRfS_M" }],
      ["a bcachefs filesystem", 4 * KIB, { 24: [BCACHE, BCACHEFS] }],
      ["an F2FS filesystem", KIB, { 0: "\x10\x20\xf5\xf2" }],
      ["a NILFS2 filesystem", KIB, { 0: "\x02\0\0\0", 6: "44", 20: upTo(6) }],
      [
        "a ReiserFS filesystem",
        [8 * KIB, 64 * KIB],
        { 52: ["ReIsErFs", "ReIsEr2Fs", "ReIsEr3Fs"] },
      ],
      ["a JFS filesystem", 32 * KIB, { 0: "JFS1", 4: upTo(2) }],
      ["an OCFS2 filesystem", [KIB, 2 * KIB, 4 * KIB, 8 * KIB], { 0: "OCFSV2" }],
      ["a GFS2 filesystem", 64 * KIB, { 0: "\x01\x16\x19\x70\0\0\0\x01" }],
      // Its magic number is short, so the size of its largest file is part of the mark.
      ["a Minix filesystem", KIB, { 12: "\0\x1c\x08\x10", 16: ["\x7f\x13", "\x8f\x13"] }],
      ["a Minix filesystem", KIB, { 12: MAX_INT32, 16: ["\x68\x24", "\x78\x24"] }],
      ["a Minix filesystem", KIB, { 16: MAX_INT32, 24: "ZM" }],
      ["a squashfs filesystem", 0, { 0: ["hsqs", "sqsh"] }],
      ["an EROFS filesystem", KIB, { 0: "\xe2\xe1\xf5\xe0" }],
      ["a cramfs filesystem", [0, 512], { 16: "Compressed ROMFS" }],
      ["a romfs filesystem", 0, { 0: "-rom1fs-" }],
      ["an NTFS filesystem", 0, { 3: "NTFS    " }],
      ["a ReFS filesystem", 0, { 0: "\0\0\0ReFS\0" }],
      ["an exFAT filesystem", 0, { 3: "EXFAT   " }],
      ["a FAT filesystem", 0, { 54: ["FAT12", "FAT16", "FAT  "] }],
      ["a FAT filesystem", 0, { 82: "FAT32" }],
      ["an APFS container", 0, { 32: "NXSB" }],
      [
        "an HFS+ filesystem",
        KIB,
        {
          0: ["H+\0\x04", "HX\0\x05"],
          42: ["\x02", "\x04", "\x08", "\x10", "\x20", "\x40", "\x80"],
        },
      ],
      ["an HFS filesystem", KIB, { 0: "BD", 14: "\0\x03", 23: "\0" }],
      ["a UFS filesystem", [9 * KIB, 65 * KIB], { 348: ["\x54\x19\x01\0", "\x19\x01\x54\x19"] }],
      ["a UDF filesystem", 32 * KIB, { 1: "BEA01" }],
      ["an ISO 9660 filesystem", 32 * KIB, { 1: "CD001" }],
    ];
  return rows.map(([what, at, marks, remedy]) => ({
    what,
    places: [at].flat().filter((place) => place >= 0),
    marks,
    remedy,
  }));
}
