/**
 * Times the console with 10,000 clients that all move every 2 s. The positions are written straight
 * into the lab's database, since it is the console and its API calls that are measured, not SIP.
 */

import { cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { launch, onMap, press, visit } from "./browser.js";
import { Lab, run } from "./lab.js";

const CLIENTS = 10_000;
const SECONDS = 15;
const PLACE = `INSERT INTO positions (id, "user", service, address, latitude, longitude, speed_kmh, heading_deg, received_at)
  SELECT id, id, 'mcptt', mc_id, 48 + 4 * random(), 1 + 8 * random(), 160, 360 * random(), now() FROM users`;
const MOVE = `UPDATE positions SET received_at = now(),
  latitude = latitude + 0.0008 * cosd(heading_deg), longitude = longitude + 0.0012 * sind(heading_deg)`;

/**
 * Prints the intervals between frames while `step` is repeated.
 * @param {import("./browser.js").Page} page
 * @param {string} name
 * @param {(turn: number) => Promise<unknown>} step
 */
async function time(page, name, step) {
  const intervals = page.evaluate(async (ms) => {
    const times = [await new Promise(requestAnimationFrame)];
    while (times.at(-1) - times[0] < ms) times.push(await new Promise(requestAnimationFrame));
    return times.slice(1).map((at, n) => at - times[n]);
  }, SECONDS * 1000);
  for (let turn = 0, end = Date.now() + SECONDS * 1000; Date.now() < end; turn++) await step(turn);
  const sorted = (await intervals).sort((a, b) => a - b);
  const [median, p95, worst] = [0.5, 0.95, 1].map((at) => sorted[Math.ceil(at * sorted.length) - 1].toFixed(0));
  const rate = (sorted.length / SECONDS).toFixed(0);
  console.log(`${name}: ${rate} frames/s; between frames ${median} ms, 95% ${p95} ms, worst ${worst} ms`);
}

const lab = new Lab();
const browser = await launch();
let isMoving = true;
let mover;
try {
  await lab.up();
  const ids = Array.from({ length: CLIENTS }, (_, n) => `train-${n}`);
  const users = Object.fromEntries(ids.map((id) => [id, { mc_id: `sip:${id}@mcx.example` }]));
  const groups = { all: { group_id: "sip:all@mcx.example", open: true, emergency_alerts: true } };
  await lab.call("POST", "/configuration", { users, groups });
  await run("psql", [lab.about.database_url, "-c", PLACE]);
  mover = (async () => {
    while (isMoving) await Promise.all([run("psql", [lab.about.database_url, "-c", MOVE]), sleep(2000)]);
  })();

  console.log(`Chromium ${browser.version()}, headless, on ${cpus().length} x ${cpus()[0].model}`);
  let started = Date.now();
  const { page } = await visit(browser, `${lab.about.api}/#token=${lab.about.token}`);
  await page.getByText("Clients (10,000)").waitFor();
  console.log(`Loaded in ${Date.now() - started} ms`);
  await press(page, "Show everything");
  const [x, y] = await onMap(page);
  await time(page, "Watching", () => sleep(100));
  await page.mouse.move(x, y);
  await page.mouse.down();
  await time(page, "Dragging", (turn) => page.mouse.move(x + 100 * Math.sin(turn / 20), y + 60 * Math.sin(turn / 30)));
  await page.mouse.up();
  await time(page, "Zooming", (turn) => page.mouse.wheel(0, turn % 4 < 2 ? -300 : 300).then(() => sleep(500)));
  started = Date.now();
  await lab.call("POST", "/alerts", { group: "all", originator: "train-0" });
  await page.getByText("1 emergency alert").waitFor();
  console.log(`An alert showed ${Date.now() - started} ms after it was asked for`);
  if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });
} finally {
  isMoving = false;
  await Promise.all([mover, browser.close()]);
  await lab.down();
}
