/** Only Linux mounts. This is apart from `platform.ts`, which a mount must not wait to load. */

export const canMount = process.platform === "linux";
