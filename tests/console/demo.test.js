import assert from "node:assert/strict";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { launch, press, visit } from "./browser.js";
import { background, PATIENCE_MS, until } from "./lab.js";

test("the demo's link opens the console signed in, and its trains keep moving", async (t) => {
  const demo = background("mcx-tools", ["demo"]);
  t.after(demo.stop);
  const browser = await launch();
  t.after(() => browser.close());
  const pattern = /^Console: +(\S+#token=(\S+))$.*^Lab: +(\S+)\n/ms;
  const [, link, token, directory] = await until("the link", () => demo.output.match(pattern), 6 * PATIENCE_MS);
  const { page, faults } = await visit(browser, link);
  await press(page, /^train-902/);
  assert.equal(new URL(page.url()).hash, "");
  const places = new Set();
  await until(
    "three places",
    async () => places.add(await page.locator("dt:text('Position') + dd").innerText()).size > 2,
  );
  const logs = (await readdir(directory)).filter((name) => name.endsWith(".log"));
  assert(logs.includes("api.log"));
  for (const name of logs) assert(!(await readFile(join(directory, name), "utf8")).includes(token), name);
  assert.deepEqual(faults, []);
});
