/** The signed-in screen. Alerts and the state of the feed stay in sight on every tab. */

import type { JSX } from "preact";
import { useEffect } from "preact/hooks";
import { isSoundBlocked, isSoundOn, startAlarm } from "./alarm";
import { alerts, nodes, staleness, startFeed } from "./feed";
import { incidents } from "./incidents";
import { MapView } from "./map/MapView";
import { placeInWords } from "./map/places";
import { AreaEditor } from "./panels/AreaEditor";
import { AreaSheet } from "./panels/AreaSheet";
import { ClientSheet } from "./panels/ClientSheet";
import { Finder } from "./panels/Finder";
import { Importer } from "./panels/Importer";
import { IncidentSheet } from "./panels/IncidentSheet";
import { Incidents } from "./panels/Incidents";
import { Raiser } from "./panels/Raiser";
import { actor, may, signOut } from "./session";
import { TABLES } from "./Tables";
import { notice, open, panel, type Tab, tab } from "./view";
import { count, timeOfDay } from "./words";

const TABS: Tab[] = ["Map", "History", "Users", "Groups", "Aliases", "Areas"];

function FeedState(): JSX.Element {
  const alive = nodes.value?.filter((node) => node.is_alive).length;
  if (staleness.value) return <span class="feed stale">Stale</span>;
  if (!alive || !alerts.value) return <span class="feed">Connecting</span>;
  return (
    <span class="feed live">
      Live · {count(alive, "node")}
      {alerts.value.length === 0 && " · no alerts"}
    </span>
  );
}

function TopBar(): JSX.Element {
  return (
    <header class="top">
      <h1>mcx</h1>
      <nav aria-label="Views">
        {TABS.map((name) => (
          <button
            key={name}
            type="button"
            aria-current={tab.value === name ? "page" : undefined}
            onClick={() => {
              tab.value = name;
            }}
          >
            {name}
          </button>
        ))}
      </nav>
      <FeedState />
      {may("dispatcher") && (
        <button type="button" class="danger" onClick={() => open({ show: "raise" })}>
          Raise an alert
        </button>
      )}
      <button
        type="button"
        aria-pressed={isSoundOn.value}
        onClick={() => {
          isSoundOn.value = !isSoundOn.value;
        }}
      >
        Sound {isSoundOn.value ? "on" : "off"}
      </button>
      <span class="quiet">
        {actor.value?.user ?? actor.value?.name.replace(/^\w+:/, "")} ({actor.value?.role})
      </span>
      <button type="button" onClick={signOut}>
        Sign out
      </button>
    </header>
  );
}

function Banners(): JSX.Element {
  const [stale, outstanding] = [staleness.value, alerts.value ?? []];
  const [newest] = outstanding;
  const waiting = incidents.value.filter(({ isUnacknowledged }) => isUnacknowledged).length;
  return (
    <div>
      {newest && (
        <p key={newest.id} class={`banner alarm ${waiting > 0 ? "ringing" : ""}`} role="alert">
          <b>{count(outstanding.length, "emergency alert")}</b>
          {outstanding.length > 1 ? "The newest is from" : "From"} {newest.originator}, {placeInWords(newest)}, at{" "}
          {timeOfDay(newest.raised_at)}.{waiting > 0 && ` ${count(waiting, "incident")} to acknowledge.`}
        </p>
      )}
      {stale && (
        <p class="banner warning" role="alert">
          <b>The feed is stale</b>
          What you see may be out of date: {stale.why}.
          {stale.since > 0 && ` Last updated at ${timeOfDay(stale.since)}.`}
        </p>
      )}
    </div>
  );
}

function SidePanel(): JSX.Element {
  const shown = panel.value;
  switch (shown.show) {
    case "client":
      return <ClientSheet key={shown.key} id={shown.key} />;
    case "area":
      return <AreaSheet key={shown.id} id={shown.id} />;
    case "editor":
      return <AreaEditor key={shown.id} id={shown.id} />;
    case "incident":
      return <IncidentSheet key={shown.alert} alert={shown.alert} />;
    case "raise":
      return <Raiser />;
    case "import":
      return <Importer />;
    case "finder":
      return <Finder />;
  }
}

function onKey(event: KeyboardEvent): void {
  if (event.target instanceof Element && event.target.closest("input, textarea, select, dialog")) return;
  if (event.key !== "/" && event.key !== "Escape") return;
  event.preventDefault();
  if (tab.value === "Map" && ["client", "area", "incident"].includes(panel.value.show)) open({ show: "finder" });
  setTimeout(() => document.querySelector<HTMLElement>("main > :not([hidden]) [type=search]")?.focus());
}

function Views(): JSX.Element {
  return (
    <main class={staleness.value ? "is-stale" : ""}>
      <div class="map-view" hidden={tab.value !== "Map"}>
        <MapView />
        <aside key={panel.value.show} class="panel" aria-label="Details">
          <SidePanel />
        </aside>
      </div>
      {tab.value !== "Map" && TABLES[tab.value]}
    </main>
  );
}

export function Desk({ hidden }: { hidden: boolean }): JSX.Element {
  useEffect(() => {
    void startFeed();
    startAlarm();
    addEventListener("keydown", onKey);
  }, []);
  return (
    <div class="desk" hidden={hidden}>
      <TopBar />
      <Banners />
      <div class="floor">
        <Incidents />
        <Views />
      </div>
      {isSoundOn.value && isSoundBlocked.value && (
        <p class="blocked warning">The browser blocks the alarm sound. Click anywhere, or press a key.</p>
      )}
      <p class="notice" role="status">
        {notice.value}
      </p>
    </div>
  );
}
