/** The open alerts as incidents, in the order in which they need a controller. */

import { computed, signal } from "@preact/signals";
import { write } from "./api";
import { openAlerts, pollers, refusedAlerts } from "./feed";
import type { Alert } from "./types";

const SEEN_KEY = "mcx-refusals-seen";

export interface Incident {
  /** Its oldest alert that is outstanding, or else its oldest. */
  lead: Alert;
  /** Oldest first, without those that are superseded. */
  alerts: Alert[];
  outstanding: Alert[];
  isUnacknowledged: boolean;
}

export function incidentOf(oldestFirst: Alert[]): Incident | undefined {
  const alerts = oldestFirst.filter(({ state }) => state !== "superseded");
  const outstanding = alerts.filter(({ state }) => state === "outstanding");
  const lead = outstanding[0] ?? alerts[0];
  return lead && { lead, alerts, outstanding, isUnacknowledged: outstanding.some((alert) => !alert.acknowledged_by) };
}

function rank({ isUnacknowledged, outstanding }: Incident): number {
  if (isUnacknowledged) return 0;
  return outstanding.length > 0 ? 1 : 2;
}

export const incidents = computed(() => {
  const grouped = new Map<string, Alert[]>();
  for (const alert of openAlerts.value ?? [])
    grouped.set(alert.incident, [alert, ...(grouped.get(alert.incident) ?? [])]);
  return [...grouped.values()].flatMap((alerts) => incidentOf(alerts) ?? []).sort((a, b) => rank(a) - rank(b));
});

/** The ids of the refusals that have been acknowledged. Each browser keeps its own. */
const seen = signal(new Set(localStorage.getItem(SEEN_KEY)?.split(" ")));
/** Counts this desk's acts, so that what shows them is read again. */
export const actsDone = signal(0);

export const unseenRefusals = computed(() => refusedAlerts.value.filter(({ id }) => !seen.value.has(id)));

export function acknowledgeRefusals(): void {
  seen.value = new Set(refusedAlerts.peek().map(({ id }) => id));
  localStorage.setItem(SEEN_KEY, [...seen.value].join(" "));
}

/** A refusal with no sender came from a source that is not trusted, which must not be able to ring every desk. */
export const needsAttention = computed(
  () =>
    unseenRefusals.value.some(({ data }) => data.user ?? data.address) ||
    incidents.value.some(({ isUnacknowledged }) => isUnacknowledged),
);

export async function actOn(alert: Alert, action: string, body?: object): Promise<void> {
  try {
    await write("POST", `/alerts/${alert.id}/${action}`, body);
  } finally {
    actsDone.value++;
    pollers.alerts.refresh();
  }
}
