/** Picks the system that this process runs on. No other module asks which that is. */

/** Whether the host's `path.join` puts backslashes between names. */
export const backslashSeparates = process.platform === "win32";
