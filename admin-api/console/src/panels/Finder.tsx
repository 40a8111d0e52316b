/** Lists what is on the map, so that all of it can be reached without a pointer. */

import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { all } from "../api";
import { areas, hasMapData, positions } from "../feed";
import { useLoaded } from "../hooks";
import { may } from "../session";
import { open, pointAt } from "../view";
import { Failure, Search, Some } from "../widgets";
import { age, speed } from "../words";

/** The users who hold an alias with this text in it. */
async function holders(alias: string): Promise<Set<string>> {
  return new Set(alias.length < 2 ? [] : (await all<{ id: string }>("/users", { alias })).map(({ id }) => id));
}

export function Finder(): JSX.Element {
  const [text, setText] = useState("");
  const matches = (words: string): boolean => words.toLowerCase().includes(text.trim().toLowerCase());
  const { data: holding, failure } = useLoaded(() => holders(text.trim()), [text], 10_000);
  const clients = [...positions.value].filter(([key, { user }]) => matches(key) || holding?.has(user));
  const places = [...areas.value.values()].filter((area) => matches(`${area.id} ${area.name ?? ""}`));
  const none = (nothing: string): JSX.Element => (
    <p class="quiet">{!hasMapData.value ? "Loading…" : text ? "None match." : nothing}</p>
  );
  return (
    <>
      <Search label="Find a client, an alias or an area" value={text} onSearch={setText} />
      <Failure text={failure} />
      <h2 class="section">Clients ({clients.length.toLocaleString("en")})</h2>
      {clients.length === 0 && none("No client has reported a position yet.")}
      <Some
        items={clients}
        first={10}
        row={([key, client]) => (
          <li key={key}>
            <button type="button" class="row" onClick={() => open({ show: "client", key }, pointAt(client))}>
              <span>{client.user}</span>
              <span class="quiet">
                {client.speed_kmh !== null && `${speed(client.speed_kmh)} · `}
                {age(client.received_at)} ago
              </span>
            </button>
          </li>
        )}
      />
      <h2 class="section">Areas ({places.length.toLocaleString("en")})</h2>
      {places.length === 0 && none("There are no areas yet.")}
      <Some
        items={places}
        first={10}
        row={(area) => (
          <li key={area.id}>
            <button type="button" class="row" onClick={() => open({ show: "area", id: area.id }, area)}>
              <span class={`swatch ${area.kind}`}>{area.name ?? area.id}</span>
            </button>
          </li>
        )}
      />
      {may("admin") && (
        <div class="buttons">
          <button type="button" onClick={() => open({ show: "editor" })}>
            New area
          </button>
          <button type="button" onClick={() => open({ show: "import" })}>
            Import areas
          </button>
        </div>
      )}
    </>
  );
}
