/** What the global `Buffer` means in a bundle for the browser. */
export { Buffer } from "buffer/index.js";
