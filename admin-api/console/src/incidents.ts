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

/** The time of the last refusal that was acknowledged. Each browser keeps its own. */
const seenUntil = signal(Number(localStorage.getItem(SEEN_KEY)));

export const unseenRefusals = computed(() =>
  refusedAlerts.value.filter(({ time }) => Date.parse(time) > seenUntil.value),
);

export function acknowledgeRefusals(): void {
  seenUntil.value = Math.max(seenUntil.peek(), ...unseenRefusals.peek().map(({ time }) => Date.parse(time)));
  localStorage.setItem(SEEN_KEY, String(seenUntil.value));
}

export const needsAttention = computed(
  () => unseenRefusals.value.length > 0 || incidents.value.some(({ isUnacknowledged }) => isUnacknowledged),
);

export async function actOn(alert: Alert, action: string, body?: object): Promise<void> {
  try {
    await write("POST", `/alerts/${alert.id}/${action}`, body);
  } finally {
    pollers.alerts.refresh();
  }
}
