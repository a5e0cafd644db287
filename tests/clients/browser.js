import { execFileSync } from "node:child_process";

import { chromium } from "playwright-core";

// CHROMIUM names the browser if it is not `chromium` on the PATH.
export const launch = ({ args = [], ...options } = {}) =>
  chromium.launch({
    ...options,
    executablePath:
      process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    // No name resolves, so the browser's own background services reach nobody.
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
      ...args,
    ],
  });
