import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { after, before, describe, test } from "node:test";
import { launch, onMap, painted, photograph, press, visit } from "./browser.js";
import { Lab, until } from "./lab.js";

const MARKUP = '=1+1<img src=x onerror="document.title=1">';
const ALERT_RED = [0xff, 0x5d, 0x5d];
const SCREENS = { desk: [1440, 860], "tablet-wide": [1024, 768], "tablet-tall": [768, 1024] };
/** On the valley line at km 3.6, and 400 m beside that. */
const SCENE = "50.8794,4.43";
const BESIDE = "50.8832,4.43";

const lab = new Lab();
/** @type {import("playwright-core").Browser} */
let browser;
let token = "";

/**
 * A test at the controller's desk, which must end with no fault.
 * @param {string} name
 * @param {(page: import("./browser.js").Page) => Promise<void>} steps
 */
function onDuty(name, steps) {
  test(name, async (t) => {
    const { page, faults } = await visit(browser, `${lab.about.api}/#token=${token}`);
    t.after(() => page.close());
    await page.getByText("Live · 1 node").waitFor();
    await steps(page);
    assert.deepEqual(faults, []);
  });
}

/**
 * Nothing sticks out of any screen, and the map has room.
 * @param {import("./browser.js").Page} page
 * @param {string} name
 */
async function fitsEveryScreen(page, name) {
  for (const [screen, [width, height]] of Object.entries(SCREENS).reverse()) {
    await page.setViewportSize({ width, height });
    const size = await page.evaluate(() => [
      document.documentElement.scrollWidth,
      document.documentElement.scrollHeight,
    ]);
    assert.deepEqual(size, [width, height], screen);
    const map = await page.getByRole("application").boundingBox();
    assert(map.width > 400 && map.height > 400, screen);
    await until("the map", async () => (await painted(page, ALERT_RED)).length > 0);
    await photograph(page, `${name}-${screen}`);
  }
}

/**
 * Waits until a client has heard so many ad hoc alerts, or ends of them.
 * @param {{ output: string }} client
 * @param {boolean} stands
 */
function hears(client, stands, times = 1) {
  return until("a notification", () => client.output.split(`"adhoc_alert_ind":${stands}`).length > times);
}

describe("an incident in the console", () => {
  /** @type {Record<string, { output: string }>} */
  const radios = {};

  before(async () => {
    [browser] = await Promise.all([launch(), lab.up()]);
    await lab.provisionDemo();
    ({ token } = await lab.call("POST", "/tokens", { id: "night", role: "dispatcher", user: "controller" }));
    await lab.settle();
    radios.controller = lab.switchOn("controller", "listen", "--json");
    radios.near = lab.switchOn("train-815", "listen", "--json", "--at", "50.8774,4.424");
    radios.beside = lab.switchOn("train-902", "listen", "--json", "--at", BESIDE);
    await until("the positions", async () => (await lab.call("GET", "/positions")).items.length === 2);
  });

  after(() => Promise.all([browser?.close(), lab.down()]));

  onDuty("from the driver's button to the printed report", async (page) => {
    await page.getByText("The browser blocks the alarm sound").waitFor();
    await page.evaluate(() => {
      window.tones = 0;
      OscillatorNode.prototype.stop = () => window.tones++;
    });
    await press(page, "Groups");
    await lab.act("train-4711", "alert", "--adhoc", "", "--at", SCENE);
    await page.getByRole("alert").getByText("1 emergency alert").waitFor();
    assert.equal(await page.title(), "1 ALERT · mcx console");
    await until("the sound to repeat", () => page.evaluate(() => window.tones > 4));
    const row = page.getByRole("article", { name: "Incident of train-4711" });
    await row.getByText("line valley-line, km 3.6").waitFor();
    await row.getByText("1 missed").waitFor();
    await row.getByRole("button").first().press("Enter");
    const panel = page.getByRole("complementary", { name: "Details" });
    await panel
      .getByRole("region", { name: "Missed" })
      .getByText(/near, but not addressed, 4\d\d m away/)
      .waitFor();
    await panel.getByRole("region", { name: "Heard" }).getByText("train-815").waitFor();
    await fitsEveryScreen(page, "one-alert");

    await press(panel, "Take charge");
    await panel.getByText("controller is in charge").waitFor();
    assert.equal(await page.locator(".ringing").count(), 0);
    const tones = await page.evaluate(() => window.tones);
    await panel.getByLabel("Widen or narrow to").fill("reach:120, radius:1000");
    await press(panel, "Apply");
    await hears(radios.beside, true);
    await row.getByText("Nobody missed").waitFor();
    await panel.getByLabel("Note").fill(MARKUP);
    await page.keyboard.press("Enter");
    await panel.getByText(`Note by controller: ${MARKUP}`).waitFor();

    await press(page, "Raise an alert");
    await panel.getByLabel("Line", { exact: true }).fill("valley-line");
    await panel.getByLabel("From km").fill("3");
    await panel.getByLabel("To km").fill("3.5");
    await panel.getByLabel("Text").fill("Stop at once");
    await press(panel, "Preview");
    await panel.getByRole("region", { name: "Would be told" }).getByText("train-815").waitFor();
    assert.equal(await page.evaluate(() => window.tones), tones);
    await press(panel, "Raise it now");
    await hears(radios.near, true, 2);
    await panel.getByLabel("Also tell").fill("train-902");
    await press(panel, "Add");
    await hears(radios.beside, true, 2);
    await panel.getByLabel("Merge into").selectOption({ index: 1 });
    await press(panel, "Merge");
    await row.getByText("train-4711 +1").waitFor();

    // Enter, pressed once too often, keeps the incident.
    await panel.getByRole("button", { name: "End incident", exact: true }).press("Enter");
    await page.keyboard.press("Enter");
    await page.getByRole("dialog").waitFor({ state: "hidden" });
    assert.equal((await lab.call("GET", "/alerts")).items.length, 2);
    await press(panel, "End incident");
    await press(panel, "Yes, end incident");
    await hears(radios.near, false, 2);
    await page.getByText("no alerts").waitFor();

    await press(page, "History");
    await page
      .getByRole("row", { name: /train-4711/ })
      .getByRole("button")
      .click();
    await press(panel, "Play back");
    await page.getByText("The map is not live").waitFor();
    await until("the alert as it was", async () => (await painted(page, ALERT_RED)).length > 0);
    await press(panel, "Back to live");
    await until("the present", async () => (await painted(page, ALERT_RED)).length === 0);
    const [download] = await Promise.all([page.waitForEvent("download"), press(panel, "CSV")]);
    assert.match(await readFile(await download.path(), "utf8"), /"noted",.*"controller","token:night","'=1\+1/);
    const [report] = await Promise.all([page.waitForEvent("popup"), press(panel, "Report to print")]);
    await report.getByRole("cell", { name: MARKUP }).waitFor();
    assert.match(
      await report.locator("body").innerText(),
      /train-902\t1\tnot addressed.*charge taken\tcontroller.*Positions.*train-815/s,
    );
    assert.equal(
      await report
        .locator("table")
        .first()
        .evaluate((table) => getComputedStyle(table).borderCollapse),
      "collapse",
    );
    await photograph(report, "report");
    assert.equal((await report.pdf()).subarray(0, 4).toString(), "%PDF");
  });

  onDuty("a refused alert rings until it has been seen", async (page) => {
    await assert.rejects(lab.act("controller", "alert", "--adhoc", "", "--at", SCENE));
    const refusals = page.getByRole("region", { name: "Refused alerts" });
    await refusals.getByText(/controller at .*km 3.6: the user lacks the permission/).waitFor();
    await page.evaluate(() => {
      OscillatorNode.prototype.stop = () => document.body.setAttribute("data-chimed", "");
    });
    await page.mouse.click(...(await onMap(page, 200, 200)));
    await page.locator("[data-chimed]").waitFor();
    await press(refusals, "I have seen these");
    assert.equal(await page.title(), "mcx console");
  });

  onDuty("fifty alerts are a compact list, with the unacknowledged first and an ended one last", async (page) => {
    const names = Array.from({ length: 50 }, (_, n) => `train-${7000 + n}`);
    const users = names.map((name) => [
      name,
      { mc_id: `sip:${name}@mcx.example`, public_id: `sip:${name}@ims.example` },
    ]);
    await lab.call("POST", "/configuration", { users: Object.fromEntries(users) });
    const ids = [];
    for (const [n, originator] of names.entries()) {
      // The last is for a radio that is switched off.
      const criteria = n === 49 ? "user:train-7000" : "user:train-815";
      ids.push(
        (
          await lab.call("POST", "/alerts", {
            originator,
            criteria,
            latitude: 50.872 + n / 2500,
            longitude: 4.38 + n / 300,
          })
        ).id,
      );
    }
    await lab.call("POST", `/alerts/${ids[49]}/cancel`);
    const rows = page.getByRole("complementary", { name: "Open incidents" }).getByRole("article");
    await rows
      .nth(49)
      .getByText(/Ended, \d not told yet/)
      .waitFor();
    await press(rows.first(), "Acknowledge");
    await rows.nth(48).getByText("train-7048").waitFor();
    assert((await rows.first().boundingBox()).height <= 64);
    await rows.first().getByRole("button").first().click();
    await page.getByText("Not acknowledged").waitFor();
    await fitsEveryScreen(page, "fifty-alerts");
    await press(page, "Cancel alert");
    await press(page, "Yes, cancel alert");
    await page.getByText("48 emergency alerts").waitFor();
  });
});
