/** pino, as a bundle of its own, which a mount can read before it needs it. */
export { pino } from "pino";
