/** The column of open incidents and refused alerts, which stays in sight on every tab. */

import type { JSX } from "preact";
import { clock, positions } from "../feed";
import { useAction } from "../hooks";
import { acknowledgeRefusals, actOn, type Incident, incidents, unseenRefusals } from "../incidents";
import { placeInWords } from "../map/places";
import { may } from "../session";
import type { Alert } from "../types";
import { open, pointAt } from "../view";
import { Failure, Some } from "../widgets";
import { age, count, timeOfDay } from "../words";

/** Opens the alert's incident, and shows where it was raised and where its originator is now. */
export function openIncident({ id, originator, latitude, longitude }: Alert): void {
  const now = [...positions.peek().values()].filter(({ user }) => user === originator);
  const places = latitude === null || longitude === null ? now : [{ latitude, longitude }, ...now];
  open({ show: "incident", alert: id }, ...places.map(pointAt));
}

function sum(alerts: Alert[], field: "missed" | "delivered" | "cancelling"): number {
  return alerts.reduce((total, alert) => total + (alert[field] ?? 0), 0);
}

/** Green only when somebody has heard, and nobody concerned is missing. */
export function Outcome({ alerts }: { alerts: Alert[] }): JSX.Element {
  const outstanding = alerts.filter(({ state }) => state === "outstanding");
  const untold = sum(alerts, "cancelling");
  if (outstanding.length === 0 && untold > 0) return <span class="miss">Ended, {untold} not told yet</span>;
  const counted = outstanding.length > 0 ? outstanding : alerts;
  if (sum(counted, "missed") > 0) return <span class="miss">{sum(counted, "missed")} missed</span>;
  if (counted.some(({ missed }) => missed === null)) return <span class="quiet">Not checked yet</span>;
  if (counted.some(({ delivered }) => delivered === 0)) return <span class="miss">Nobody was told</span>;
  const isUnplaced = counted.some(({ rules, latitude }) => rules.length > 0 && latitude === null);
  if (isUnplaced) return <span class="miss">Those near may be unwarned</span>;
  return <span class="heard">Nobody missed</span>;
}

function Age({ time }: { time: string }): JSX.Element {
  void clock.value;
  return <span class="quiet">{age(time)}</span>;
}

function Row({ incident }: { incident: Incident }): JSX.Element {
  const { lead, alerts, outstanding, isUnacknowledged } = incident;
  const action = useAction();
  const state = isUnacknowledged ? "new" : outstanding.length > 0 ? "handled" : "ended";
  return (
    <article class={`incident ${state}`} aria-label={`Incident of ${lead.originator}`}>
      <button type="button" class="summary" onClick={() => openIncident(lead)}>
        <b>
          {lead.originator}
          {alerts.length > 1 && ` +${alerts.length - 1}`}
        </b>
        <Age time={lead.raised_at} />
        <span>{placeInWords(lead)}</span>
        <span>
          <Outcome alerts={alerts} />
          {state === "handled" && <span class="quiet"> · {lead.in_charge ?? lead.acknowledged_by}</span>}
        </span>
      </button>
      {isUnacknowledged && may("dispatcher") && (
        <button
          type="button"
          aria-label="Acknowledge"
          title="Acknowledge"
          disabled={action.isBusy}
          onClick={() => action.run(() => actOn(lead, "acknowledge"))}
        >
          Ack
        </button>
      )}
      <Failure text={action.problem?.message} />
    </article>
  );
}

function Refusals(): JSX.Element {
  const refused = unseenRefusals.value;
  const total = refused.reduce((number, { data }) => number + 1 + (data.suppressed ?? 0), 0);
  return (
    <section class="refusals" aria-label="Refused alerts">
      <h2>{count(total, "alert")} refused: nobody was warned</h2>
      <Some
        items={refused}
        first={3}
        row={({ sequence, time, data }) => (
          <li key={sequence}>
            <p>
              <b>{data.user ?? data.address ?? "An unknown sender"}</b> at {timeOfDay(time)}, {placeInWords(data)}:{" "}
              {data.reason}
            </p>
          </li>
        )}
      />
      <button type="button" onClick={acknowledgeRefusals}>
        I have seen these
      </button>
    </section>
  );
}

export function Incidents(): JSX.Element | null {
  const hasRefusals = unseenRefusals.value.length > 0;
  if (incidents.value.length === 0 && !hasRefusals) return null;
  return (
    <aside class="incidents" aria-label="Open incidents">
      {hasRefusals && <Refusals />}
      <Some
        items={incidents.value}
        first={100}
        row={(incident) => (
          <li key={incident.lead.incident}>
            <Row incident={incident} />
          </li>
        )}
      />
    </aside>
  );
}
