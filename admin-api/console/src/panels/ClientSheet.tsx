/** One client, and why it is or is not in each area, as the server judges it. */

import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { all, get, query, serverNow, write } from "../api";
import { areas, clock, positions } from "../feed";
import { useAction, useLoaded } from "../hooks";
import { SILENT_MS } from "../map/clients";
import { chosenTrain } from "../map/railway";
import { may } from "../session";
import type { Activation, Evaluation, Finding, Geometry, Position } from "../types";
import { announce, open } from "../view";
import { Facts, Failure, Sheet, Some } from "../widgets";
import { age, distance, heading, kilometrePoint, reason, speed } from "../words";
import { Timeline } from "./Timeline";

const TIMELINE_MS = 12 * 3_600_000;
const STAYS = {
  inside: "Inside, and meets every criterion",
  approaching: "On course to reach it, or estimated to have",
  crossed: "Crossed it between two fixes",
  dwelling: "Inside, but not yet for long enough",
};

async function read({ user, service }: Position): Promise<[Evaluation, { group: string }[], Activation[]]> {
  return Promise.all([
    write("POST", "/areas/evaluate", { user, service }).then((response) => response.json()),
    all<{ group: string }>("/affiliations", { user, service }),
    all<Activation>("/activations", { user, service }),
  ]);
}

async function readTrain({ user, service }: Position): Promise<{ position: Position; way: Geometry }> {
  const [position, ahead] = await Promise.all([
    get<Position>(`/users/${user}/location?${query({ service })}`),
    get<{ geometry: Geometry }>(`/users/${user}/way-ahead?${query({ service })}`),
  ]);
  return { position, way: ahead.geometry };
}

/** Its place on its line, which moves on while it is silent. The map shows the same, with its way ahead. */
function OnTrack({ client }: { client: Position }): JSX.Element {
  const { data } = useLoaded(() => readTrain(client), [client.user, client.service], 2000);
  useEffect(() => {
    chosenTrain.value = data;
    return () => {
      chosenTrain.value = undefined;
    };
  }, [data]);
  const { estimate, ...onLine } = data?.position ?? client;
  return (
    <>
      {kilometrePoint(onLine)}
      {estimate && `, ±${distance(estimate.uncertainty_m)} at a steady speed`}
    </>
  );
}

function Verdicts({ title, findings, client }: { title: string; findings: Finding[]; client: Position }): JSX.Element {
  const row = (finding: Finding): JSX.Element => {
    const area = areas.value.get(finding.area);
    return (
      <li key={finding.area} class="verdict">
        <button
          type="button"
          class={`link swatch ${finding.kind}`}
          onClick={() => open({ show: "area", id: finding.area }, area)}
        >
          {area?.name ?? finding.area}
        </button>
        {finding.stay && <p>{STAYS[finding.stay.state]}</p>}
        {finding.distance_m === 0 && !finding.stay && <p>Within its outline, but:</p>}
        {finding.failed.map((miss) => (
          <p key={miss} class="miss">
            {reason(miss, finding, client, area)}
          </p>
        ))}
      </li>
    );
  };
  return (
    <section aria-label={title}>
      <h3 class="section">{title}</h3>
      {findings.length === 0 && <p class="quiet">None.</p>}
      <Some items={findings} first={6} row={row} />
    </section>
  );
}

function Details({ client }: { client: Position }): JSX.Element {
  const { user, service, received_at } = client;
  const { data, failure } = useLoaded(() => read(client), [user, service], 2000);
  const [evaluation, affiliations, activations] = data ?? [];
  const [since] = useState(() => new Date(serverNow() - TIMELINE_MS).toISOString());
  const action = useAction();
  const ask = async (): Promise<void> => {
    await write("POST", `/users/${user}/request-location`, { service });
    announce(`${user} has been asked for a position.`);
  };
  void clock.value;
  const isSilent = serverNow() - Date.parse(received_at) > SILENT_MS;
  const findings = [...(evaluation?.matches ?? []), ...(evaluation?.others ?? [])];
  const isIn = (finding: Finding): boolean => finding.stay !== undefined && finding.stay.state !== "dwelling";
  return (
    <Sheet title={user} subtitle={client.address}>
      <Facts
        of={{
          Service: service,
          Reported: <span class={isSilent ? "miss" : ""}>{age(received_at)} ago</span>,
          Position: `${client.latitude.toFixed(5)}, ${client.longitude.toFixed(5)}`,
          Track: client.line !== undefined && <OnTrack client={client} />,
          Accuracy: client.accuracy_m !== null && `${Math.round(client.accuracy_m)} m`,
          Speed: speed(client.speed_kmh),
          Heading: heading(client.heading_deg),
          Affiliated:
            affiliations && ([...new Set(affiliations.map(({ group }) => group))].join(", ") || "to no group"),
          Aliases: activations?.map((activation) => activation.functional_alias).join(", "),
        }}
      />
      {may("dispatcher") && (
        <button type="button" disabled={action.isBusy} onClick={() => action.run(ask)}>
          Request a position
        </button>
      )}
      <Failure text={failure ?? action.problem?.message} />
      {evaluation && (
        <>
          <Verdicts title="In these areas" findings={findings.filter(isIn)} client={client} />
          <Verdicts title="Not in these areas" findings={findings.filter((found) => !isIn(found))} client={client} />
          {evaluation.areas > findings.length && <p class="quiet">The nearest of {evaluation.areas} areas.</p>}
        </>
      )}
      <Timeline title="Timeline" filters={{ user, since }} />
    </Sheet>
  );
}

export function ClientSheet({ id }: { id: string }): JSX.Element {
  const client = positions.value.get(id);
  return client ? <Details client={client} /> : <Sheet title="Client">It no longer has a position.</Sheet>;
}
