/** One alert of an incident: who was missed and why, who has heard, and what can be changed about that. */

import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { all } from "../api";
import { useAction, useLoaded } from "../hooks";
import { actOn, actsDone } from "../incidents";
import { placeInWords } from "../map/places";
import { may } from "../session";
import type { Alert, Missed, Recipient } from "../types";
import { announce } from "../view";
import { Facts, Failure, Field, Guarded, People, Reference } from "../widgets";
import { audienceOf, timeOfDay, whyMissed } from "../words";
import { Outcome } from "./Incidents";
import { Timeline } from "./Timeline";

const ACTS = ["acknowledged", "charge_taken", "noted", "criteria_changed", "recipient_added", "merged", "cancelled"];
const UNTOLD = ["pending", "delivered", "cancelling"];

/** A form whose fields are the body of an action on the alert. */
export function Act(props: { alert: Alert; action: string; label: string; children: ComponentChildren }): JSX.Element {
  const { run, problem, isBusy } = useAction();
  // Counting the successes makes the fields anew, and so empties them.
  const [done, setDone] = useState(0);
  const submit = (form: HTMLFormElement): Promise<void> =>
    run(async () => {
      await actOn(props.alert, props.action, Object.fromEntries(new FormData(form)));
      setDone(done + 1);
    });
  return (
    <form
      class="act"
      onSubmit={(event) => {
        event.preventDefault();
        void submit(event.currentTarget);
      }}
    >
      <div key={done}>{props.children}</div>
      <button type="submit" disabled={isBusy}>
        {props.label}
      </button>
      <Failure text={problem?.message} />
    </form>
  );
}

function Audience({ alert }: { alert: Alert }): JSX.Element {
  const read = (): Promise<[Missed[], Recipient[]]> =>
    Promise.all([all<Missed>(`/alerts/${alert.id}/missed`), all<Recipient>(`/alerts/${alert.id}/recipients`)]);
  const { id, missed: missing, delivered, cancelling } = alert;
  const { data: [missed, recipients] = [[], []], failure } = useLoaded(
    read,
    [id, missing, delivered, cancelling],
    10_000,
  );
  const untold = recipients.filter(({ state }) => alert.state === "cancelled" && UNTOLD.includes(state));
  const heard = recipients.flatMap(({ user, delivered_at }) =>
    delivered_at && user !== alert.originator ? { user, remark: timeOfDay(delivered_at) } : [],
  );
  return (
    <>
      <Failure text={failure} />
      <People title="Not told of the end" tone="miss" people={untold} />
      <People title="Missed" tone="miss" people={missed.map((one) => ({ user: one.user, remark: whyMissed(one) }))} />
      <People title="Heard" tone="heard" people={heard} />
    </>
  );
}

function Changes({ alert }: { alert: Alert }): JSX.Element {
  const cancel = async (): Promise<void> => {
    await actOn(alert, "cancel");
    announce(`The alert from ${alert.originator} is cancelled.`);
  };
  return (
    <>
      <Act alert={alert} action="recipients" label="Add">
        <Reference label="Also tell" name="user" path="/users" required />
      </Act>
      <Act alert={alert} action="criteria" label="Apply">
        <Field label="Widen or narrow to" name="criteria" hint="reach:300, radius:5000" required />
      </Act>
      <Guarded
        label="Cancel alert"
        question={`Cancel the alert from ${alert.originator}?`}
        consequence="Everybody who was due to hear it is told that it is over."
        keep="Keep the alert"
        act={cancel}
      />
    </>
  );
}

/** Its lists are read only while it is open. */
export function AlertCard({ alert, startsOpen }: { alert: Alert; startsOpen: boolean }): JSX.Element {
  const [isOpen, setOpen] = useState(startsOpen);
  const acts = { alert: alert.id, since: alert.raised_at, type: ACTS.map((act) => `mcx.alert.${act}`).join() };
  return (
    <article class="alert" aria-label={`Alert from ${alert.originator}`}>
      <details open={isOpen} onToggle={(event) => setOpen(event.currentTarget.open)}>
        <summary>
          {alert.originator}, {timeOfDay(alert.raised_at)} · <Outcome alerts={[alert]} />
        </summary>
        {isOpen && (
          <>
            <Facts
              of={{
                Says: alert.text,
                At: placeInWords(alert),
                As: alert.functional_alias,
                Of: alert.organization,
                To: [alert.group && audienceOf(alert), alert.scope].filter(Boolean).join(" | "),
                Service: alert.service,
                Ended: alert.ended_at && timeOfDay(alert.ended_at),
              }}
            />
            <Audience alert={alert} />
            {alert.state === "outstanding" && may("dispatcher") && <Changes alert={alert} />}
            <Timeline title="What was done" filters={acts} version={actsDone.value} />
          </>
        )}
      </details>
    </article>
  );
}
