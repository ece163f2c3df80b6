/** A site on the loopback address, and Chromium to visit it. */
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { chromium } from "playwright-core";
import { run } from "./mounts.js";
import { defer, scratch } from "./test.js";

/** It allows no code that is made from text. */
const POLICY = "default-src 'none'; script-src 'self'; worker-src 'self'; connect-src 'self'";

/** Serves `script`, which the page at /app runs. The file `image` is uploaded and downloaded. */
export async function serve(t, script) {
  const image = join(scratch(t), "image");
  const server = createServer(async (request, response) => {
    const { url } = request;
    if (url === "/upload") fs.writeFileSync(image, await buffer(request));
    response.setHeader("Content-Security-Policy", POLICY);
    response.setHeader("Content-Type", url === "/script.js" ? "text/javascript" : "text/html");
    if (url === "/download") response.write(fs.readFileSync(image));
    if (url === "/app") response.write('<script type="module" src="/script.js"></script>');
    response.end(url === "/script.js" ? script : "");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  defer(t, () => server.close().closeAllConnections());
  return { origin: `http://127.0.0.1:${server.address().port}`, image };
}

/** Opens a page in a new browser, which keeps its storage in the directory `profile`. */
export async function visit(t, url, profile = scratch(t)) {
  const executablePath = run("which", ["chromium"]).trim();
  const context = await chromium.launchPersistentContext(profile, { executablePath });
  defer(t, () => context.close());
  const [page] = context.pages();
  await page.goto(url);
  return page;
}

/** Sends SIGKILL to the page's browser and all its processes, which are a group of their own. */
export async function killerOf(page) {
  const context = page.context();
  const session = await context.browser().newBrowserCDPSession();
  const { processInfo } = await session.send("SystemInfo.getProcessInfo");
  const { id } = processInfo.find(({ type }) => type === "browser");
  return async () => {
    const closed = context.waitForEvent("close");
    process.kill(-id, "SIGKILL");
    await closed;
  };
}
