/** Chromium, from CHROMIUM or the path, and what the tests ask of a page. */

import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { PATIENCE_MS } from "./lab.js";

/** @typedef {import("playwright-core").Page} Page */

export function launch() {
  const onPath = (process.env.PATH ?? "").split(delimiter).map((directory) => join(directory, "chromium"));
  return chromium.launch({ executablePath: process.env.CHROMIUM ?? onPath.find(existsSync) });
}

/**
 * Opens a page. `faults` gathers its exceptions, its breaches of the policy, and its calls to other origins.
 * @param {import("playwright-core").Browser} browser
 * @param {string} url
 */
export async function visit(browser, url) {
  const page = await browser.newPage({ viewport: { width: 1440, height: 860 } });
  /** @type {string[]} */
  const faults = [];
  page.setDefaultTimeout(PATIENCE_MS);
  page.on("pageerror", (error) => faults.push(String(error.stack)));
  page.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => new URL(request.url()).origin !== new URL(url).origin && faults.push(request.url()));
  await page.goto(url);
  return { page, faults };
}

/**
 * Saves a picture of the page, if MCX_SCREENSHOTS names a directory for that.
 * @param {Page} page
 * @param {string} name
 */
export async function photograph(page, name) {
  const directory = process.env.MCX_SCREENSHOTS;
  if (directory) await page.screenshot({ path: join(directory, `${name}.png`) });
}

/**
 * @param {Page | import("playwright-core").Locator} within
 * @param {string | RegExp} name
 */
export function press(within, name) {
  return within.getByRole("button", { name, exact: true }).click();
}

/**
 * The place on the screen that is this far from the middle of the map.
 * @param {Page} page
 * @returns {Promise<[number, number]>}
 */
export async function onMap(page, right = 0, down = 0) {
  const { x, y, width, height } = await page.getByRole("application").boundingBox();
  return [x + width / 2 + right, y + height / 2 + down];
}

/**
 * Where the map has painted this colour, from its middle.
 * @param {Page} page
 * @param {number[]} colour
 * @returns {Promise<number[][]>}
 */
export function painted(page, colour) {
  return page.evaluate((wanted) => {
    const frame = document.querySelector(".map").getBoundingClientRect();
    const found = [];
    for (const canvas of document.querySelectorAll(".map canvas")) {
      const box = canvas.getBoundingClientRect();
      const [left, top] = [box.x - frame.x - frame.width / 2, box.y - frame.y - frame.height / 2];
      const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width || 1, canvas.height || 1);
      for (let at = 0; at < data.length / 4; at++) {
        if (data[4 * at + 3] < 200 || wanted.some((part, n) => Math.abs(data[4 * at + n] - part) > 2)) continue;
        found.push([left + (at % width), top + Math.floor(at / width)]);
      }
    }
    return found;
  }, colour);
}
