/** The live state. Each part is polled on its own, so a slow one cannot hold up alerts; events hasten the polls. */

import { computed, signal } from "@preact/signals";
import { all, follow, get, newestEvents, refusal, serverNow } from "./api";
import { Poller, sleep } from "./poller";
import type { Alert, Area, CloudEvent, Followed, Geometry, Line, Position } from "./types";

/** Positions are stored up to 2 s after they are received, and so not in that order. */
const OVERLAP_MS = 3000;
/** Only a full read shows which clients have gone. */
const FULL_READ_MS = 30_000;

/** A refused alert is shown for so long, unless it is acknowledged. */
const REFUSAL_MS = 3_600_000;
/** By then the server has worked out who is missed by a new alert. */
const REVIEW_MS = 700;

/** Those that are outstanding or whose cancellation is not through, newest first. Null until they have been read. */
export const openAlerts = signal<Alert[] | null>(null);
export const alerts = computed(() => openAlerts.value?.filter(({ state }) => state === "outstanding") ?? null);
export const refusedAlerts = signal<CloudEvent[]>([]);
export const positions = signal(new Map<string, Position>());
export const areas = signal(new Map<string, Area>());
export const lines = signal<Line[]>([]);
export const followed = signal<Followed[]>([]);
export const nodes = signal<{ id: string; is_alive: boolean }[] | null>(null);
/** Ticks once a second. */
export const clock = signal(Date.now());
export const hasMapData = signal(false);

export function clientKey({ user, service, address }: Pick<Position, "user" | "service" | "address">): string {
  return `${user} ${service} ${address}`;
}

let newestMs = 0;
let fullReadAt = 0;

async function readPositions(): Promise<void> {
  const isFull = Date.now() - fullReadAt > FULL_READ_MS;
  const since = isFull ? undefined : new Date(newestMs - OVERLAP_MS).toISOString();
  const found = await all<Position>("/positions", { since });
  const merged = new Map(isFull ? [] : positions.peek());
  for (const position of found) {
    merged.set(clientKey(position), position);
    newestMs = Math.max(newestMs, Date.parse(position.received_at));
  }
  if (isFull) fullReadAt = Date.now();
  positions.value = merged;
}

async function readAreas(): Promise<void> {
  // The export has the outline of every arc and stretch.
  type Export = { features: { id: string; geometry: Geometry | null; properties: Area }[] };
  const [{ features }, found] = await Promise.all([get<Export>("/areas/export"), all<Line>("/lines")]);
  areas.value = new Map(
    features.map(({ id, geometry, properties }) => [id, { ...properties, id, geometry: geometry ?? undefined }]),
  );
  lines.value = found;
  pollers.followed.refresh();
}

async function readFollowed(): Promise<void> {
  // Each read is an entry in the audit log, so none is made in vain.
  const isNeeded = [...areas.peek().values()].some((area) => area.follow);
  followed.value = isNeeded ? await all<Followed>("/followed") : [];
}

async function readAlerts(): Promise<void> {
  openAlerts.value = await all<Alert>("/alerts", { state: "open", order: "newest" });
  if (alerts.peek()?.some(({ missed }) => missed === null)) setTimeout(() => pollers.alerts.refresh(), REVIEW_MS);
}

export const pollers = {
  alerts: new Poller(5000, readAlerts),
  refusedAlerts: new Poller(15_000, async () => {
    const since = new Date(serverNow() - REFUSAL_MS).toISOString();
    refusedAlerts.value = await newestEvents({ type: "mcx.alert.refused", since });
  }),
  positions: new Poller(2000, readPositions),
  nodes: new Poller(2000, async () => {
    nodes.value = await all("/nodes");
  }),
  areas: new Poller(300_000, readAreas),
  followed: new Poller(2000, readFollowed),
};

/** Why what is shown cannot be trusted, and when it last could. */
export const staleness = computed<{ why: string; since: number } | null>(() => {
  const now = clock.value;
  const [late] = Object.values(pollers)
    .filter((poller) => poller.isStale(now))
    .sort((a, b) => b.readAt - a.readAt);
  if (late) return { why: late.failure || "the server is slow to answer", since: late.readAt };
  const isDeaf = nodes.value?.every((node) => !node.is_alive);
  return isDeaf ? { why: "no Kamailio node is running, so no alert or position can arrive", since: 0 } : null;
});

function onEvent({ type, data }: CloudEvent): void {
  if (type === "mcx.log.interrupted") pollers.alerts.refresh();
  if (type === "mcx.alert.refused") pollers.refusedAlerts.refresh();
  else if (type.startsWith("mcx.alert")) pollers.alerts.refresh();
  else if (["areas", "lines", undefined].includes(data.resource)) pollers.areas.refresh();
  if (data.action === "deleted" || data.action === "applied") fullReadAt = 0;
}

export async function startFeed(): Promise<never> {
  for (const poller of Object.values(pollers)) void poller.run();
  setInterval(() => {
    clock.value = Date.now();
  }, 1000);
  void (async (): Promise<void> => {
    while (!(pollers.areas.readAt && pollers.positions.readAt)) await sleep(50);
    hasMapData.value = true;
  })();
  const catchUp = (): void => {
    pollers.alerts.refresh();
    pollers.refusedAlerts.refresh();
    pollers.areas.refresh();
  };
  for (;;) {
    // A stream that fails is only a loss of haste: the polls decide whether the feed is stale.
    if (!refusal.peek()) await follow("mcx.alert,mcx.configuration", catchUp, onEvent).catch(() => {});
    await sleep(2000);
  }
}
