// Uses the console in headless Chromium: node console.js keyboard|crowded URL TOKEN POLICY.wasm [CANDIDATE.wasm]

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { chromium } from "playwright-core";

const [scenario, url, token, policy, candidate] = process.argv.slice(2);
const executablePath = execSync("command -v chromium || command -v chromium-browser").toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking"] });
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

/** Every feature, on a host with a few sources. */
async function keyboard() {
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
}

/** A host with 500 sources and long names, on a laptop and on a phone. */
async function crowded() {
  await page.setViewportSize({ width: 1280, height: 720 });
  await page.goto(`${url}#token=${token}`);
  await sees("#summary", "Sources: 500");
  await page.selectOption("[name=mode]", "live");
  await page.setInputFiles("[name=files]", policy);
  await sees("#reasons", "long_reason");
  await page.selectOption("[name=mode]", "shadow");
  await page.setInputFiles("[name=files]", candidate);
  await sees("#shadow", "long_column");
  await assertOnFirstScreen("#rollback");
  await searchAndTurnPages();

  await page.fill("#search", "sqlite");
  await sees("#sources", "long_key");
  await page.fill("#explain [name=caller]", "x");
  await page.click("#explain button");
  await sees("#explanation", "long_reason");
  await sees("#legend", "long_key");
  await page.selectOption("[name=mode]", "canary");
  for (const width of [1280, 1024, 768, 390]) {
    await page.setViewportSize({ width, height: 664 });
    for (const colorScheme of ["light", "dark"]) {
      await page.emulateMedia({ colorScheme });
      assert.deepEqual(await overflowing(), [], `at ${width} px, ${colorScheme}`);
    }
    await assertOnFirstScreen("#rollback");
  }
  await page.click("#rollback");
  await sees("#versions", "rolled back");
  // The load must be off this source before it is paused.
  await page.click("#rollback");
  await sees("#versions tr", /builtin:standard.*live/);
  await page.getByRole("button", { name: /^Pause long_key/ }).click();
  await sees("#notice", /long_key.* is paused/);
  await page.getByRole("button", { name: /^Change long_key/ }).click();
  assert.deepEqual(await overflowing(), [], "with a notice and the editor");
  await page.keyboard.press("Escape");
  await page.fill("#search", "nothing".repeat(20));
  assert.deepEqual(await overflowing(), [], "with nothing found");
}

async function searchAndTurnPages() {
  const keys = () => page.locator("#sources .key").allTextContents();
  const finds = async (query, count, first) => {
    await page.fill("#search", query);
    assert.match(await page.textContent("#count"), new RegExp(`^${count} of 500 sources`), query);
    assert.equal((await keys())[0], first, query);
  };
  const longKey = (await keys()).find((key) => key.startsWith("long_key"));
  await finds("SHOP-496", 1, "shop-496");
  await finds("tenant", 497, "shop-001");
  await finds("shop-021", 2, "shop-021");
  assert.equal((await keys())[1], "copy");
  await finds("postgres", 1, "warehouse");
  await finds("sqlite shop-12", 10, "shop-120");
  await finds("not ready", 498, "shop-001");
  await finds("ready", 2, longKey);
  await finds("main", 2, "main");
  await finds("ready shop", 0, undefined);
  await finds("<img src=x> (", 0, undefined);
  await sees("#no-sources", "No source matches “<img src=x> (”.");

  await finds("shop-400", 1, "shop-400");
  await press("Pause shop-400");
  await sees("#sources tr", "paused");
  await finds("paused", 1, "shop-400");
  await press("Resume shop-400");
  await sees("#no-sources", "paused");

  // The search, its page and the focus all outlast a refresh.
  await finds("shop-3", 100, "shop-300");
  await page.click("#next");
  await page.focus("#search");
  for (let refresh = 0; refresh < 2; refresh++) await page.waitForResponse("**/v1/audit");
  assert.equal(await page.textContent("#count"), "100 of 500 sources · showing 11–20");
  assert.equal((await keys())[0], "shop-310");
  await page.keyboard.press("End");
  await type("07");
  assert.deepEqual(await keys(), ["shop-307"]);

  await page.fill("#search", "");
  const seen = await page.evaluate(() =>
    Array.from({ length: 50 }).flatMap(() => {
      const shown = [...document.querySelectorAll("#sources .key")].map((cell) => cell.textContent);
      document.querySelector("#next").click();
      return shown;
    }),
  );
  assert.deepEqual([seen.length, new Set(seen).size], [500, 500], "each source is on one page");
  await press("Previous");
  await sees("#count", "500 sources · showing 481–490");
}

async function assertOnFirstScreen(selector) {
  const bottom = await page.locator(selector).evaluate((element) => element.getBoundingClientRect().bottom + scrollY);
  const { width, height } = page.viewportSize();
  assert(bottom <= height, `${selector} ends ${bottom} px down, on a screen of ${width} by ${height}`);
}

/** What sticks out of its card or of the screen, or holds text that is wider than itself. */
function overflowing() {
  return page.evaluate(() => {
    const sticksOut = (element) => {
      const box = element.getBoundingClientRect();
      const frame = (
        element.parentElement.closest(".card, dialog") ?? document.documentElement
      ).getBoundingClientRect();
      const spills = element.matches(".card, dialog, td, p, li") && element.scrollWidth > element.clientWidth + 1;
      return box.width > 0 && (spills || box.left < frame.left || box.right > frame.right);
    };
    return [...document.querySelectorAll("body *:not(svg *)")]
      .filter(sticksOut)
      .slice(0, 5)
      .map((element) => element.outerHTML.slice(0, 100));
  });
}

try {
  await { keyboard, crowded }[scenario]();
  assert.equal(await page.locator("img").count(), 0);
  assert.deepEqual(problems, []);
  console.log("the console works");
} finally {
  await browser.close();
}
