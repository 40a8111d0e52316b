/** Users, groups, aliases and areas, searched and paged by the server. */

import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { get, query } from "./api";
import { areas, positions } from "./feed";
import { useLoaded } from "./hooks";
import type { Activation, Area, Page } from "./types";
import { open, pointAt, type Tab } from "./view";
import { Failure, Search } from "./widgets";
import { demands, KINDS, place } from "./words";

const PAGE = 50;

interface TableProps<T> {
  noun: string;
  path: string;
  columns: Record<string, (item: T) => ComponentChildren>;
}

function Table<T extends { id: string }>({ noun, path, columns }: TableProps<T>): JSX.Element {
  /** `trail` has the cursor of each page that led here. */
  const [{ text, trail }, setPlace] = useState({ text: "", trail: [] as string[] });
  const address = `${path}?${query({ q: text.trim(), limit: PAGE, cursor: trail.at(-1) })}`;
  const { data, failure } = useLoaded(() => get<Page<T>>(address), [address], 10_000);
  const next = data?.next;
  return (
    <section class="table" aria-label={noun}>
      <div class="buttons">
        <Search label={`Search ${noun}`} value={text} onSearch={(typed) => setPlace({ text: typed, trail: [] })} />
        <button
          type="button"
          disabled={trail.length === 0}
          onClick={() => setPlace({ text, trail: trail.slice(0, -1) })}
        >
          Previous
        </button>
        <span class="quiet">Page {trail.length + 1}</span>
        <button
          type="button"
          disabled={!next || next === trail.at(-1)}
          onClick={() => next && setPlace({ text, trail: [...trail, next] })}
        >
          Next
        </button>
      </div>
      <Failure text={failure} />
      <div class="scroll">
        <table>
          <thead>
            <tr>
              {Object.keys(columns).map((name) => (
                <th key={name} scope="col">
                  {name}
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {data?.items.map((item) => (
              <tr key={item.id}>
                {Object.entries(columns).map(([name, cell]) => (
                  <td key={name}>{cell(item)}</td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
        {data?.items.length === 0 && <p class="quiet">{text ? `No ${noun} match.` : `There are no ${noun} yet.`}</p>}
      </div>
    </section>
  );
}

function few(ids: string[]): string {
  return ids.length > 6
    ? `${ids.slice(0, 5).join(", ")} and ${(ids.length - 5).toLocaleString("en")} more`
    : ids.join(", ");
}

function UserId({ id }: { id: string }): JSX.Element {
  for (const [key, client] of positions.peek()) {
    if (client.user !== id) continue;
    return (
      <button
        type="button"
        class="link"
        title="Show on the map"
        onClick={() => open({ show: "client", key }, pointAt(client))}
      >
        {id}
      </button>
    );
  }
  return <>{id}</>;
}

function Holders({ alias }: { alias: string }): JSX.Element {
  const read = (): Promise<Page<Activation>> =>
    get(`/activations?${query({ functional_alias: alias, limit: 10_000 })}`);
  const { data, failure } = useLoaded(read, [alias], 10_000);
  return <>{failure ? "unknown" : data && (few([...new Set(data.items.map(({ user }) => user))]) || "nobody")}</>;
}

interface User {
  id: string;
  mc_id: string;
  public_id?: string;
  organization?: string;
  permissions: string[];
}

interface Group {
  id: string;
  group_id: string;
  members: string[];
  open: boolean;
  emergency_alerts: boolean;
  services: string[];
}

interface Alias {
  id: string;
  uri: string;
  users: string[];
  max_activations?: number;
  allow_takeover: boolean;
}

export const TABLES: Record<Exclude<Tab, "Map">, JSX.Element> = {
  Users: (
    <Table<User>
      key="users"
      noun="users"
      path="/users"
      columns={{
        User: (user) => <UserId id={user.id} />,
        "MC id": (user) => user.mc_id,
        "Public identity": (user) => user.public_id,
        Organization: (user) => user.organization,
        Permissions: (user) => <span class="quiet">{user.permissions.join(", ")}</span>,
      }}
    />
  ),
  Groups: (
    <Table<Group>
      key="groups"
      noun="groups"
      path="/groups"
      columns={{
        Group: (group) => group.id,
        URI: (group) => group.group_id,
        Members: (group) => (group.open ? "Everybody" : few(group.members)),
        "Emergency alerts": (group) => (group.emergency_alerts ? "Allowed" : "Not allowed"),
        Services: (group) => group.services.join(", "),
      }}
    />
  ),
  Aliases: (
    <Table<Alias>
      key="aliases"
      noun="aliases"
      path="/functional-aliases"
      columns={{
        Alias: (alias) => alias.id,
        URI: (alias) => alias.uri,
        "Held by": (alias) => <Holders alias={alias.id} />,
        "Open to": (alias) => few(alias.users),
        "Most holders": (alias) => alias.max_activations ?? "No limit",
        Takeover: (alias) => (alias.allow_takeover ? "Allowed" : "Not allowed"),
      }}
    />
  ),
  Areas: (
    <Table<Area>
      key="areas"
      noun="areas"
      path="/areas"
      columns={{
        Area: ({ id }) => (
          <button type="button" class="link" onClick={() => open({ show: "area", id }, areas.peek().get(id))}>
            {id}
          </button>
        ),
        Name: (area) => area.name,
        Kind: (area) => <span class={`swatch ${area.kind}`}>{KINDS[area.kind]}</span>,
        Group: (area) => area.group ?? "Everybody",
        Place: place,
        Needs: (area) => Object.values(demands(area.criteria)).filter(Boolean).join("; "),
      }}
    />
  ),
};
