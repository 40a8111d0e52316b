/** Outstanding alerts, newest first, with who has and has not received each. */

import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { all, write } from "../api";
import { alerts, clock, pollers, positions } from "../feed";
import { useLoaded } from "../hooks";
import { may } from "../session";
import type { Alert, Recipient } from "../types";
import { announce, pointAt, reveal } from "../view";
import { Failure, Guarded, Some } from "../widgets";
import { age, count, kilometrePoint, timeOfDay } from "../words";

/** Recipients are read only for the cards that are open. */
const OPEN_AT_FIRST = 3;

export function groupOf(alert: Alert): string {
  return alert.group ?? `ad hoc group ${alert.group_uri}`;
}

function delivery({ delivered_at, state, attempts, last_status }: Recipient): string {
  if (delivered_at) return timeOfDay(delivered_at);
  if (state !== "pending") return state;
  if (last_status === null) return "sending";
  return `${last_status === 408 ? "no answer" : `answered ${last_status}`}, ${count(attempts, "attempt")}`;
}

function Recipients({ alert }: { alert: Alert }): JSX.Element {
  const { id, recipients, delivered } = alert;
  const read = (): Promise<Recipient[]> => all(`/alerts/${id}/recipients`);
  const { data = [], failure } = useLoaded(read, [id, recipients, delivered], delivered < recipients ? 3000 : 15_000);
  const others = data.filter((recipient) => recipient.user !== alert.originator);
  const list = (title: string, tone: string, items: Recipient[]): JSX.Element | false =>
    items.length > 0 && (
      <section class={tone} aria-label={title}>
        <h4>
          {title} ({items.length.toLocaleString("en")})
        </h4>
        <Some
          items={items}
          first={8}
          row={(recipient) => (
            <li key={`${recipient.user} ${recipient.address}`} title={recipient.address}>
              <span>{recipient.user}</span>
              <span class="quiet">{delivery(recipient)}</span>
            </li>
          )}
        />
      </section>
    );
  return (
    <>
      <Failure text={failure} />
      {list(
        "Not received",
        "missed",
        others.filter((recipient) => !recipient.delivered_at),
      )}
      {list(
        "Received",
        "heard",
        others.filter((recipient) => recipient.delivered_at),
      )}
    </>
  );
}

function Age({ time }: { time: string }): JSX.Element {
  void clock.value;
  return <>{age(time)}</>;
}

function Card({ alert, startsOpen }: { alert: Alert; startsOpen: boolean }): JSX.Element {
  const [isOpen, setOpen] = useState(startsOpen);
  const { originator, latitude, longitude, delivered, recipients } = alert;
  const locate = (): void => {
    const now = [...positions.peek().values()].filter((position) => position.user === originator);
    const places = latitude === null || longitude === null ? now : [{ latitude, longitude }, ...now];
    if (places.length > 0) reveal(...places.map(pointAt));
    else announce(`${originator} has reported no position.`);
  };
  const cancel = async (): Promise<void> => {
    await write("POST", `/alerts/${alert.id}/cancel`);
    announce(`The alert from ${originator} is cancelled.`);
    pollers.alerts.refresh();
  };
  return (
    <article class="alert" aria-label={`Alert from ${originator}`}>
      <header>
        <h3>{originator}</h3>
        <span>
          <Age time={alert.raised_at} /> ago
        </span>
      </header>
      <p>
        On <b>{groupOf(alert)}</b> at {timeOfDay(alert.raised_at)}
      </p>
      {alert.line && <p>At {kilometrePoint(alert)}</p>}
      <p class="quiet">{[alert.organization, alert.service].filter(Boolean).join(" · ")}</p>
      <p class="quiet">{alert.functional_alias}</p>
      <div class="buttons">
        <button type="button" onClick={locate}>
          Show on map
        </button>
        {may("dispatcher") && (
          <Guarded
            label="Cancel alert"
            question={`Cancel the alert from ${originator}?`}
            consequence={`Everybody on ${groupOf(alert)} who was due to hear it is told that it is over.`}
            keep="Keep the alert"
            act={cancel}
          />
        )}
      </div>
      {recipients === 0 ? (
        <p class="failure">Nobody else is affiliated to the group, so nobody has been told.</p>
      ) : (
        <details open={isOpen} onToggle={(event) => setOpen(event.currentTarget.open)}>
          <summary>
            Received by {delivered.toLocaleString("en")} of {recipients.toLocaleString("en")}
            <progress value={delivered} max={recipients} />
          </summary>
          {isOpen && <Recipients alert={alert} />}
        </details>
      )}
    </article>
  );
}

export function Alerts(): JSX.Element | null {
  const outstanding = alerts.value ?? [];
  if (outstanding.length === 0) return null;
  return (
    <aside class="alerts" aria-label="Outstanding alerts">
      <Some
        items={outstanding}
        first={50}
        row={(alert) => (
          <li key={alert.id}>
            <Card alert={alert} startsOpen={outstanding.indexOf(alert) < OPEN_AT_FIRST} />
          </li>
        )}
      />
    </aside>
  );
}
