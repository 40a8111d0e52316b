import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { launch, onMap, painted, press, visit } from "./browser.js";
import { Lab, until } from "./lab.js";

const GROUP = "sip:valley@mcx.example";
const MARKUP = '<img src=x onerror="document.title=1"><b>&amp;';
const CLIENT_BLUE = [0x6c, 0xb6, 0xff];
const UNSAVED_PINK = [0xff, 0x8a, 0xf0];
const GROUP_AREA_GREEN = [0x4f, 0xd1, 0xb5];
const WAY_YELLOW = [0xe8, 0xf0, 0x6a];
const MARK_GREY = [0x9f, 0xb0, 0xc3];
const AD_HOC_VIOLET = [0xb9, 0xa2, 0xff];

const lab = new Lab();
/** @type {import("playwright-core").Browser} */
let browser;

/**
 * A test on a page of its own, which must end with no fault.
 * @param {string} name
 * @param {(page: import("./browser.js").Page, faults: string[]) => Promise<void>} steps
 */
function onConsole(name, steps) {
  test(name, async (t) => {
    const { page, faults } = await visit(browser, `${lab.about.api}/#token=${lab.about.token}`);
    t.after(() => page.close());
    await page.getByRole("button", { name: /^train-902/ }).waitFor();
    await steps(page, faults);
    assert.deepEqual(faults, []);
  });
}

describe("the console", () => {
  before(async () => {
    [browser] = await Promise.all([launch(), lab.up()]);
    await lab.provisionDemo();
    await lab.call("PATCH", "/users/train-4711", { organization: MARKUP });
    await lab.settle();
    // Westward, in the corridor that holds for eastward trains.
    const track = join(lab.directory, "track.csv");
    const fixes = [4.53, 4.51, 4.47].map((longitude, n) => `50.8875,${longitude},80,270,2026-03-01T08:0${2 * n}:00Z`);
    await writeFile(track, ["latitude,longitude,speed_kmh,heading_deg,timestamp", ...fixes].join("\n"));
    await lab.act("train-902", "drive", track, "--every-fix", "--speed-up", "240");
    await lab.act("train-902", "affiliate", GROUP);
    await until("the last fix", async () => (await lab.call("GET", "/positions")).items[0]?.longitude < 4.48);
  });

  after(() => Promise.all([browser?.close(), lab.down()]));

  onConsole("a client points along its heading, and a click says why it is or is not in each area", async (page) => {
    await until("the group area", async () => (await painted(page, GROUP_AREA_GREEN)).length > 0);
    const pixels = await until("the client", async () => {
      const found = await painted(page, CLIENT_BLUE);
      return found.length > 0 && found;
    });
    const xs = pixels.map(([x]) => x);
    const [west, east] = [Math.min(...xs), Math.max(...xs)];
    const breadth = (/** @type {number} */ at) => {
      const ys = pixels.filter(([x]) => Math.abs(x - at) < 3).map(([, y]) => y);
      return Math.max(...ys) - Math.min(...ys);
    };
    assert(2 * breadth(west) < breadth(east), "the tip is in the west");
    await page.mouse.click(...(await onMap(page, ...pixels[pixels.length >> 1])));
    await page.getByRole("region", { name: "In these areas", exact: true }).getByText("Valley control area").waitFor();
    assert.match(
      await page.getByRole("region", { name: "Not in these areas" }).innerText(),
      /landslide.*Within its outline, but:\s+Needs travel forward along the line; the heading is 270° W/s,
    );
    await press(page, "Valley control area");
    await page.getByText("Clients in it (1)").waitFor();
  });

  onConsole("a train has its kilometre point and its way ahead, and an estimate is called one", async (page) => {
    await until("kilometre marks", async () => (await painted(page, MARK_GREY)).length > 0);
    assert.equal((await painted(page, WAY_YELLOW)).length, 0);
    await press(page, /^train-902/);
    await page.getByText(/^line valley-line, km \d\.\d \(estimated\), ±\d+ m/).waitFor();
    await until("its way ahead", async () => (await painted(page, WAY_YELLOW)).length > 0);
  });

  onConsole("the map follows the wheel, a drag and the keyboard", async (page) => {
    const scale = page.locator(".ol-scale-line");
    await until("the client", async () => (await painted(page, CLIENT_BLUE)).length > 0);
    const atFirst = await scale.innerText();
    await page.mouse.move(...(await onMap(page)));
    await page.mouse.wheel(0, 900);
    await until("another scale", async () => (await scale.innerText()) !== atFirst);
    await press(page, /^train-902/);
    const isAt = (/** @type {number} */ right) => async () =>
      (await painted(page, CLIENT_BLUE)).some(([x]) => Math.abs(x - right) < 2);
    await until("the client in the middle", isAt(0));
    await page.mouse.move(...(await onMap(page, 0, 200)));
    await page.mouse.down();
    await page.mouse.move(...(await onMap(page, 100, 200)), { steps: 50 });
    await until("the client to be dragged", isAt(100));
    await page.mouse.up();
    const dragged = await scale.innerText();
    await page.getByRole("application").press("-");
    await until("another scale", async () => (await scale.innerText()) !== dragged);
  });

  onConsole("an area is drawn with its criteria, edited and deleted", async (page) => {
    // That puts the train in the middle of the map.
    await press(page, /^train-902/);
    await press(page, "Close");
    await press(page, "New area");
    await page.getByLabel("Id", { exact: true }).fill("works");
    await page.getByLabel("Name").fill(MARKUP);
    await page.getByLabel("Kind").selectOption("ad-hoc");
    await press(page, "Polygon");
    await page.mouse.click(...(await onMap(page, -150, -100)));
    await page.mouse.click(...(await onMap(page, 150, -100)));
    await page.mouse.dblclick(...(await onMap(page, 0, 150)));
    await page.getByText("Drag a corner").waitFor();
    await page.getByLabel("Speed from").fill("100");
    await page.getByLabel("Speed to").fill("30");
    await page.getByLabel("Heading from").fill("315");
    await page.getByLabel("Clockwise to").fill("45");
    await page.getByLabel("User in emergency").selectOption("false");
    await page.getByLabel("Active aliases").fill("sip:driver.*@mcx.example");
    await press(page, "Save area");
    await page.getByRole("alert").getByText("criteria.speed_kmh").waitFor();
    await page.locator("[name='criteria.speed_kmh.min'][aria-invalid]:focus").waitFor();
    await page.getByLabel("Speed to").fill("");
    await press(page, "Save area");
    await page.getByRole("heading", { name: MARKUP }).waitFor();
    const drawn = await lab.call("GET", "/areas/works");
    assert.deepEqual(drawn.criteria, {
      functional_aliases: ["sip:driver.*@mcx.example"],
      in_emergency: false,
      speed_kmh: { min: 100 },
      heading_deg: { from: 315, to: 45 },
    });
    const { others } = await lab.call("POST", "/areas/evaluate", { user: "train-902" });
    assert.equal(others.find(({ area }) => area === "works").distance_m, 0);

    await press(page, "Edit area");
    await until("the handles", async () => (await painted(page, [255, 255, 255])).length > 0);
    await page.mouse.move(...(await onMap(page, 0, 150)));
    await page.mouse.down();
    await page.mouse.move(...(await onMap(page, 0, 250)), { steps: 4 });
    await page.mouse.up();
    await press(page, "Save area");
    await page.getByRole("heading", { name: MARKUP }).waitFor();
    const edited = await lab.call("GET", "/areas/works");
    const [was, is] = [drawn, edited].map((area) => area.geometry.coordinates[0]);
    assert(is[2][1] < was[2][1] - 0.005, "the third corner has moved south");
    assert.deepEqual([is.slice(0, 2), { ...edited, geometry: null }], [was.slice(0, 2), { ...drawn, geometry: null }]);

    await press(page, "Edit area");
    await page.getByLabel("Name").fill("Mine");
    await lab.call("PATCH", "/areas/works", { name: "Theirs" });
    await press(page, "Save area");
    await page.getByText("Somebody else has changed this area").waitFor();
    await press(page, "Close");
    await press(page, "Theirs");
    await press(page, "Delete area");
    await press(page, "Yes, delete area");
    await page.getByText("Areas (3)").waitFor();
  });

  onConsole("saving an untouched area changes nothing, whatever its shape", async (page) => {
    const arc = {
      center: [4.4, 50.8],
      radius_m: 900,
      inner_radius_m: 100,
      offset_angle_deg: 0,
      included_angle_deg: 90,
    };
    const timing = { dwell_s: 5, valid_from: "2026-03-01T08:15:07.25Z", services: ["mcdata"] };
    await lab.call("PUT", "/areas/sector", { kind: "ad-hoc", arc, ...timing });
    const following = { follow: { user: "train-902" }, stale_after_s: 900, lapse_after_s: 3600 };
    await lab.call("PUT", "/areas/escort", { kind: "ad-hoc", buffer_m: 400, ...following });
    await until("the circle that follows", async () => (await painted(page, AD_HOC_VIOLET)).length > 0);
    for (const id of ["landslide", "valley", "sector", "escort"]) {
      const stored = await lab.call("GET", `/areas/${id}`);
      await press(page, stored.name ?? id);
      await press(page, "Edit area");
      await press(page, "Save area");
      await page.getByText(`Area ${id} is saved`).waitFor();
      assert.deepEqual(await lab.call("GET", `/areas/${id}`), stored);
      await press(page, "Close");
    }
  });

  onConsole("a following area is marked when stale, and not drawn when lapsed", async (page) => {
    const violet = async () => (await painted(page, AD_HOC_VIOLET)).length;
    // Alone in its colour, and around a client that has reported once.
    await lab.call("DELETE", "/areas/sector");
    await lab.call("PATCH", "/areas/escort", { follow: { user: "train-4711" }, stale_after_s: 15 });
    await lab.act("train-4711", "listen", "--seconds", "1", "--at", "50.87,4.43");
    await press(page, "escort");
    await page.getByText(/^No fix for \d+ s. Still in force there, until/).waitFor();
    await press(page, "train-4711 stale");
    await until("the label, which is a block of the area's colour", async () => (await violet()) > 1500);
    await lab.call("PATCH", "/areas/escort", { lapse_after_s: 15 });
    await page.getByText(/Not in force there/).waitFor();
    await until("the circle to go", async () => (await violet()) === 0);
  });

  onConsole("a file is checked, then imported with its criteria", async (page) => {
    const buffer = Buffer.from('id,wkt\nsiding,"LINESTRING (4.3 50.8, 4.31 50.8)"\nstub,"LINESTRING (4.3 50.8)"\n');
    await press(page, "Import areas");
    await page.getByLabel("File", { exact: true }).setInputFiles({ name: "sidings.csv", mimeType: "text/csv", buffer });
    await page.getByLabel("Buffer").fill("40");
    await page.getByLabel("Speed from").fill("25");
    await press(page, "Check the file");
    await page.getByText("Feature 2 (stub)").waitFor();
    assert.deepEqual((await lab.call("GET", "/areas?q=siding")).items, []);
    assert.match(await page.locator(".outcome dl").innerText(), /CSV\s+Encoding\s+UTF-8.+longitude 4.3000 to 4.3100/s);
    await until("the preview", async () => (await painted(page, UNSAVED_PINK)).length > 0);
    await press(page, "Import 1 area");
    await page.getByText("1 area imported").waitFor();
    await until("the end of the preview", async () => (await painted(page, UNSAVED_PINK)).length === 0);
    const { buffer_m, criteria } = await lab.call("GET", "/areas/siding");
    assert.deepEqual([buffer_m, criteria], [40, { speed_kmh: { min: 25 } }]);
  });

  onConsole("tables are searched and paged, from the keyboard", async (page) => {
    const staff = Array.from({ length: 60 }, (_, n) => [`staff-${100 + n}`, { mc_id: `sip:staff-${n}@mcx.example` }]);
    await lab.call("POST", "/configuration", { users: Object.fromEntries(staff) });
    await lab.act("train-4711", "activate", "sip:driver.4711@mcx.example");
    await press(page, "Users");
    await press(page, "Next");
    await page.getByRole("cell", { name: "staff-159" }).waitFor();
    for (const [tab, text, expected] of [
      ["Users", "4711", MARKUP],
      ["Groups", "VALL", "controller, train-4711, train-815, train-902"],
      ["Aliases", "driver", "train-4711\ttrain-4711"],
      ["Areas", "km 8", "valley-line, km 6 to 8"],
    ]) {
      await page.getByRole("button", { name: tab, exact: true }).press("Enter");
      await page.keyboard.press("/");
      await page.locator("[type=search]:focus").waitFor();
      await page.keyboard.type(text);
      await until(`${expected} alone`, async () => {
        const rows = await page.locator("tbody tr").allInnerTexts();
        return rows.length === 1 && rows[0].includes(expected);
      });
      await page.keyboard.type("zzz");
      await page.getByText(`No ${tab.toLowerCase()} match.`).waitFor();
    }
  });

  onConsole("a client is found by its alias, and has a timeline", async (page) => {
    await page.getByRole("searchbox").fill("driver.47");
    await page.getByText("Clients (1)").waitFor();
    await press(page, /^train-4711/);
    await page.getByRole("region", { name: "Timeline" }).getByText("Took up the alias driver-4711").waitFor();
  });

  onConsole("users, groups and aliases are made, edited and deleted", async (page) => {
    const edit = async (/** @type {string} */ tab, /** @type {string} */ id) => {
      await press(page, tab);
      await page.getByRole("searchbox").first().fill(id);
      await until("one row", async () => (await page.locator("tbody tr").count()) === 1);
      await press(page, "Edit");
    };
    const save = async (/** @type {string} */ id) => {
      await press(page, "Save");
      await page.getByText(`${id} is saved.`).waitFor();
    };
    await press(page, "Users");
    await press(page, "New");
    await page.getByLabel("Id", { exact: true }).fill("lookout");
    await page.getByLabel("MC ID").fill("no uri");
    await page.getByLabel("report-location").check();
    await press(page, "Save");
    await page.locator("[name=mc_id][aria-invalid]").waitFor();
    await page.getByLabel("MC ID").fill("sip:lookout@mcx.example");
    await save("lookout");
    assert.deepEqual((await lab.call("GET", "/users/lookout")).permissions, ["report-location"]);

    const group = await lab.call("GET", "/groups/valley");
    await edit("Groups", "valley");
    await page.getByRole("textbox", { name: "Members" }).fill([...group.members, "lookout"].join("\n"));
    await save("valley");
    await page.getByText(/Warning: readiness.*such as lookout/).waitFor();
    assert.deepEqual(await lab.call("GET", "/groups/valley"), {
      ...group,
      members: [...group.members, "lookout"].sort(),
    });
    await edit("Aliases", "driver");
    await page.getByLabel("Most holders").fill("2");
    await save("driver-4711");
    assert.equal((await lab.call("GET", "/functional-aliases/driver-4711")).max_activations, 2);

    await edit("Users", "lookout");
    await press(page, "Delete");
    await press(page, "Yes, delete");
    await page.getByText("No users match.").waitFor();
  });

  onConsole("a viewer is offered no action, and a revoked token signs out", async (page) => {
    const { token } = await lab.call("POST", "/tokens", { id: "night", role: "viewer" });
    const alert = await lab.call("POST", "/alerts", { group: "valley", originator: "train-815" });
    await press(page, "Sign out");
    for (const [secret, expected] of [
      ["wrong", "the token is unknown"],
      [token, "night (viewer)"],
    ]) {
      await page.getByLabel("Token").fill(secret);
      await press(page, "Sign in");
      await page.getByText(expected).waitFor();
    }
    await page.reload();
    await page.getByRole("article").waitFor();
    assert.equal(await page.getByRole("button", { name: /Acknowledge|Raise an alert|New area|Import/ }).count(), 0);
    await lab.call("DELETE", "/tokens/night");
    await page.getByText("You are not signed in").waitFor();
    assert(await page.getByRole("article").isHidden());
    await lab.call("POST", `/alerts/${alert.id}/cancel`);
  });

  onConsole("it says when its feed is stale, and why, and recovers", async (page) => {
    for (const [name, why] of [
      ["node0", "no Kamailio node is running"],
      ["api", "the server cannot be reached"],
      ["postgres", "the database is not available"],
    ]) {
      await lab.control(["stop", name]);
      await page.getByRole("alert").filter({ hasText: "The feed is stale" }).getByText(why).waitFor();
      assert.equal(await page.getByText("no alerts").count(), 0);
      await lab.control(["start", name]);
      await page.getByText("Live · 1 node").waitFor();
    }
  });

  onConsole("it shows a configured tile server's tiles, and works on without them", async (page, faults) => {
    const tile =
      '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"><path d="M0 0h9v9H0z" fill="#010203"/></svg>';
    const server = createServer((_, response) => response.setHeader("Content-Type", "image/svg+xml").end(tile));
    await once(server.listen(0, "127.0.0.1").unref(), "listening");
    const origin = `http://127.0.0.1:${server.address().port}`;
    await lab.control(["stop", "api"]);
    await lab.control(["start", "api"], { MCX_TILE_URL: `${origin}/{z}/{x}/{y}`, MCX_TILE_ATTRIBUTION: MARKUP });
    const [response] = await Promise.all([page.waitForResponse(/\/\d+\/\d+\/\d+$/), page.reload()]);
    assert(response.ok());
    await page.getByText(MARKUP).waitFor();
    // Tiles from another origin taint their canvas, which shows that they were drawn.
    await until("a tile on the map", () =>
      painted(page, [1, 2, 3]).then(
        () => false,
        (error) => /tainted/.test(error),
      ),
    );
    server.close().closeAllConnections();
    await press(page, /^train-902/);
    await press(page, "+");
    await page.getByText("The tile server does not answer").waitFor();
    await page.getByText("Within its outline").waitFor();
    assert.deepEqual(
      faults.splice(0).filter((fault) => !fault.startsWith(origin)),
      [],
    );
    await page.goto("about:blank");
    faults.length = 0;
  });
});
