// Uses the console in headless Chromium, by keyboard: node console.js URL TOKEN POLICY.wasm

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { chromium } from "playwright-core";

const [url, token, policy] = process.argv.slice(2);
const executablePath = execSync("command -v chromium || command -v chromium-browser").toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking"] });
try {
  const page = await browser.newPage();
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.url().startsWith(url) || problems.push(request.url()));
  page.on("dialog", (dialog) => (dialog.type() === "confirm" ? dialog.accept() : problems.push(dialog.message())));
  const sees = (selector, text) => page.locator(selector, { hasText: text }).first().waitFor();
  const type = (text) => page.keyboard.type(text);
  const press = async (name) => {
    const target = page.getByRole("button", { name, exact: true });
    for (let tabs = 0; !(await target.evaluate((button) => button === document.activeElement)); tabs++) {
      assert(tabs < 80, `${name} cannot be reached by keyboard`);
      await page.keyboard.press("Tab");
    }
    await page.keyboard.press("Enter");
  };

  await page.goto(url);
  await page.locator("#login input:focus").waitFor();
  await type("wrong\n");
  await sees("#notice", "not the host's token");
  await type(`${token}\n`);
  await sees("#sources tr", "default");
  await page.locator("#chart polygon").first().waitFor();
  await sees("#sources tr", /127\.0\.0\.1:\d+ · primary/);
  await sees("#sources tr", /127\.0\.0\.1:\d+ · replica · [\d,]+ ms by wal/);
  await sees("#sources tr", /archive.*not reached/);

  const markup = "<img src=x onerror=alert(1)>";
  await press("Add a source");
  await type(markup);
  for (let field = 0; field < 4; field++) await page.keyboard.press("Tab");
  await type("sqlite:missing.db");
  await press("Test");
  await sees("#editor output", "cannot be reached");
  await page.fill("[name=url]", "sqlite:new.db?mode=rwc");
  await press("Save");
  await sees("#sources tr", markup);
  await press(`Change ${markup}`);
  await type("sqlite:changed.db?mode=rwc\n");
  await sees("#sources tr", "changed.db");
  await press(`Pause ${markup}`);
  await sees("#sources tr", "paused");
  await press(`Resume ${markup}`);
  await sees("#notice", "resumed");

  await press("Add a source");
  await type("acme");
  await page.fill("[name=within]", "shop");
  await page.fill("[name=rest]", '{"schema": "public"}');
  await press("Save");
  await sees("#sources tr", /acme.*within shop.*schema public/);

  const dataTransfer = await page.evaluateHandle(
    (bytes) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([new Uint8Array(bytes)], "policy.wasm"));
      return transfer;
    },
    Array.from(readFileSync(policy)),
  );
  await page.dispatchEvent("#drop", "drop", { dataTransfer });
  await sees("#shadow", `select 0 as "${markup}"`);
  await press("Promote");
  await sees("#notice", "is live");
  await press("Explain");
  await sees("#explanation", `→ main · ${markup} · read of orders`);
  await sees("#reasons tr", new RegExp(`${markup.replace(/[()]/g, "\\$&")}main[\\d,]+\\d+%`));
  await sees("#maps tr", /placement.*loaded2\d+ s/);
  await sees("#maps tr", /broken.*never loaded.*line 3: duplicate key/);
  await press("Roll back");
  await sees("#versions", "rolled back");
  await page.setInputFiles("[name=files]", { name: "bad.wasm", mimeType: "text/plain", buffer: Buffer.from("no") });
  await sees("#notice", "not a WebAssembly component");
  await press("Reload configuration");
  await sees("#events", "read again");

  assert.equal(await page.locator("img").count(), 0);
  assert.deepEqual(problems, []);
  console.log("the console works");
} finally {
  await browser.close();
}
