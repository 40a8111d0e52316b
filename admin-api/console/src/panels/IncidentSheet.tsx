/** One incident, open or past: its alerts, what a controller can do about it, and its record. */

import type { JSX } from "preact";
import { all, get } from "../api";
import { openAlerts } from "../feed";
import { useAction, useLoaded } from "../hooks";
import { actOn, type Incident, incidentOf, incidents } from "../incidents";
import { placeInWords } from "../map/places";
import { may } from "../session";
import type { Alert } from "../types";
import { announce } from "../view";
import { Choice, Failure, Field, Guarded, Sheet, Some } from "../widgets";
import { count, timeOfDay } from "../words";
import { Act, AlertCard } from "./AlertCard";
import { IncidentRecord } from "./IncidentRecord";

async function read(id: string): Promise<Incident | undefined> {
  const { incident } = await get<Alert>(`/alerts/${id}`);
  return incidentOf(await all<Alert>("/alerts", { incident, state: "all" }));
}

function Handling({ incident: { lead, outstanding, isUnacknowledged } }: { incident: Incident }): JSX.Element {
  const { run, problem, isBusy } = useAction();
  const end = async (): Promise<void> => {
    await actOn(lead, "end");
    announce("The incident has ended.");
  };
  return (
    <>
      <div class="buttons">
        {isUnacknowledged && (
          <button type="button" disabled={isBusy} onClick={() => run(() => actOn(lead, "acknowledge"))}>
            Acknowledge
          </button>
        )}
        <button type="button" disabled={isBusy} onClick={() => run(() => actOn(lead, "take-charge"))}>
          Take charge
        </button>
        <Guarded
          label="End incident"
          question={`End the incident, and cancel ${count(outstanding.length, "alert")}?`}
          consequence="Everybody who was due to hear of it is told that it is over."
          keep="Keep the incident"
          act={end}
        />
      </div>
      <Failure text={problem?.message} />
    </>
  );
}

function Merging({ lead }: { lead: Alert }): JSX.Element | null {
  const others = incidents.value.map((other) => other.lead).filter(({ incident }) => incident !== lead.incident);
  if (others.length === 0) return null;
  const names = others.map((other) => [
    other.id,
    `${other.originator}, ${timeOfDay(other.raised_at)}, ${placeInWords(other)}`,
  ]);
  return (
    <Act alert={lead} action="merge" label="Merge">
      <Choice
        label="Merge into"
        name="into"
        options={{ "": "Choose an incident", ...Object.fromEntries(names) }}
        required
      />
    </Act>
  );
}

function standing({ lead, outstanding, isUnacknowledged }: Incident): string {
  if (outstanding.length === 0) return "Ended";
  if (isUnacknowledged) return "Not acknowledged";
  return lead.in_charge ? `${lead.in_charge} is in charge` : `Acknowledged by ${lead.acknowledged_by}`;
}

export function IncidentSheet({ alert }: { alert: string }): JSX.Element {
  const { data: incident, failure } = useLoaded(() => read(alert), [alert, openAlerts.value]);
  const isHandled = may("dispatcher") && incident !== undefined && incident.outstanding.length > 0;
  return (
    <Sheet
      title={incident ? `Incident of ${incident.lead.originator}` : "Incident"}
      subtitle={incident && standing(incident)}
    >
      <Failure text={failure} />
      {incident && (
        <>
          {isHandled && <Handling incident={incident} />}
          <Some
            items={incident.alerts}
            first={10}
            row={(one) => (
              <li key={one.id}>
                <AlertCard alert={one} startsOpen={one === incident.lead} />
              </li>
            )}
          />
          {may("dispatcher") && (
            <Act alert={incident.lead} action="notes" label="Add note">
              <Field label="Note" name="text" required />
            </Act>
          )}
          {isHandled && <Merging lead={incident.lead} />}
          <IncidentRecord alert={alert} />
        </>
      )}
    </Sheet>
  );
}
