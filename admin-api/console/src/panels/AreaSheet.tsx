/** One area: what it asks for, and who is in it. */

import type { JSX } from "preact";
import { all, send } from "../api";
import { areas, clientKey, followed, pollers } from "../feed";
import { useLoaded } from "../hooks";
import { may } from "../session";
import type { Occupant } from "../types";
import { announce, open, pointAt, reveal } from "../view";
import { Facts, Failure, Guarded, Sheet, Some } from "../widgets";
import { demands, distance, KINDS, place, silence, validity } from "../words";

function Following({ id }: { id: string }): JSX.Element {
  const targets = followed.value.filter((target) => target.area === id);
  return (
    <>
      <h3 class="section">Follows</h3>
      {targets.length === 0 && <p class="quiet">Nobody whose position is known, so it is not in force.</p>}
      <Some
        items={targets}
        first={12}
        row={(target) => (
          <li key={target.user} class="followed">
            <button type="button" class="row" onClick={() => reveal(pointAt(target))}>
              <span>{target.user}</span>
              <span>{target.state}</span>
            </button>
            {target.state !== "live" && <p class="quiet">{silence(target)}</p>}
          </li>
        )}
      />
    </>
  );
}

export function AreaSheet({ id }: { id: string }): JSX.Element {
  const area = areas.value.get(id);
  const { data: occupants, failure } = useLoaded(() => all<Occupant>("/occupants", { area: id }), [id], 3000);
  if (!area) return <Sheet title={id}>There is no such area now.</Sheet>;
  const remove = async (): Promise<void> => {
    await send(`/areas/${id}`, { method: "DELETE" });
    announce(`Area ${id} is deleted.`);
    pollers.areas.refresh();
    open({ show: "finder" });
  };
  return (
    <Sheet title={area.name ?? id} subtitle={`${KINDS[area.kind]} · ${id}`}>
      <Facts
        of={{
          Group: area.group ?? "Everybody",
          Place: place(area),
          Needs: Object.values(demands(area.criteria)).filter(Boolean).join("; "),
          "Exit margin": distance(area.exit_margin_m ?? 0),
          "Stale after": area.stale_after_s && `${area.stale_after_s} s without a fix`,
          "Lapses after": area.lapse_after_s && `${area.lapse_after_s} s without a fix`,
          Dwell: area.dwell_s && `${area.dwell_s} s`,
          Approach: area.approach_s && `${area.approach_s} s`,
          Crossing: area.crossing && "Counts, even between two fixes",
          Valid: validity(area),
          Services: area.services?.join(", "),
        }}
      />
      {may("admin") && (
        <div class="buttons">
          <button type="button" onClick={() => open({ show: "editor", id })}>
            Edit area
          </button>
          <Guarded
            label="Delete area"
            question={`Delete ${area.name ?? id}?`}
            consequence="Clients that are in it are told that they have left."
            keep="Keep the area"
            act={remove}
          />
        </div>
      )}
      {area.follow && <Following id={id} />}
      <h3 class="section">Clients in it {occupants && `(${occupants.length.toLocaleString("en")})`}</h3>
      <Failure text={failure} />
      <Some
        items={occupants ?? []}
        first={12}
        row={(occupant) => (
          <li key={clientKey(occupant)}>
            <button type="button" class="row" onClick={() => open({ show: "client", key: clientKey(occupant) })}>
              <span>{occupant.user}</span>
              {["group", "emergency-alert"].includes(area.kind) && (
                <span class="quiet">{occupant.acknowledged ? "told" : "not yet told"}</span>
              )}
            </button>
          </li>
        )}
      />
    </Sheet>
  );
}
