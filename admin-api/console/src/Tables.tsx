/** Past alerts, users, groups, aliases and areas, searched and paged by the server. */

import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { get, query } from "./api";
import { areas, positions } from "./feed";
import { useLoaded } from "./hooks";
import { placeInWords } from "./map/places";
import { Outcome, openIncident } from "./panels/Incidents";
import { ALIAS_FIELDS, type Fields, GROUP_FIELDS, RowEditor, USER_FIELDS } from "./RowEditor";
import { may } from "./session";
import type { Activation, Alert, Area, Page } from "./types";
import { open, pointAt, type Tab } from "./view";
import { Failure, Search } from "./widgets";
import { audienceOf, demands, KINDS, place } from "./words";

const PAGE = 50;

interface TableProps<T> {
  noun: string;
  path: string;
  columns: Record<string, (item: T) => ComponentChildren>;
  /** The label of each search field, by the list's parameter. */
  searches?: Record<string, string>;
  filters?: Record<string, string>;
  /** With these, an admin can edit its rows. */
  fields?: Fields;
}

function Table<T extends { id: string }>(props: TableProps<T>): JSX.Element {
  const { noun, path, columns, searches = { q: `Search ${noun}` }, filters } = props;
  const fields = may("admin") ? props.fields : undefined;
  /** The id of the row that is being edited, which is empty for a new one. */
  const [edited, setEdited] = useState<string | undefined>(undefined);
  /** `trail` has the cursor of each page that led here. */
  const [{ texts, trail }, setPlace] = useState({ texts: {} as Record<string, string>, trail: [] as string[] });
  const wanted = Object.entries(texts).map(([name, text]) => [name, text.trim()]);
  const address = `${path}?${query({ ...filters, ...Object.fromEntries(wanted), limit: PAGE, cursor: trail.at(-1) })}`;
  const { data, failure } = useLoaded(() => get<Page<T>>(address), [address, edited], 10_000);
  const next = data?.next;
  return (
    <section class="table" aria-label={noun}>
      <div class="buttons">
        {Object.entries(searches).map(([name, label]) => (
          <Search
            key={name}
            label={label}
            value={texts[name] ?? ""}
            onSearch={(typed) => setPlace({ texts: { ...texts, [name]: typed }, trail: [] })}
          />
        ))}
        {fields && (
          <button type="button" onClick={() => setEdited("")}>
            New
          </button>
        )}
        <button
          type="button"
          disabled={trail.length === 0}
          onClick={() => setPlace({ texts, trail: trail.slice(0, -1) })}
        >
          Previous
        </button>
        <span class="quiet">Page {trail.length + 1}</span>
        <button
          type="button"
          disabled={!next || next === trail.at(-1)}
          onClick={() => next && setPlace({ texts, trail: [...trail, next] })}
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
              {fields && <td />}
            </tr>
          </thead>
          <tbody>
            {data?.items.map((item) => (
              <tr key={item.id}>
                {Object.entries(columns).map(([name, cell]) => (
                  <td key={name}>{cell(item)}</td>
                ))}
                {fields && (
                  <td>
                    <button type="button" class="link" onClick={() => setEdited(item.id)}>
                      Edit
                    </button>
                  </td>
                )}
              </tr>
            ))}
          </tbody>
        </table>
        {data?.items.length === 0 && (
          <p class="quiet">{wanted.some(([, text]) => text) ? `No ${noun} match.` : `There are no ${noun} yet.`}</p>
        )}
      </div>
      {fields && edited !== undefined && (
        <RowEditor {...{ path, fields }} id={edited} onClose={() => setEdited(undefined)} />
      )}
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
  alert_services?: string[];
  disabled: boolean;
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
  History: (
    <Table<Alert>
      key="alerts"
      noun="alerts"
      path="/alerts"
      filters={{ state: "all", order: "newest" }}
      searches={{ originator: "Raised by (a user's whole id)" }}
      columns={{
        Raised: (alert) => (
          <button type="button" class="link" onClick={() => openIncident(alert)}>
            {new Date(alert.raised_at).toLocaleString("en-GB")}
          </button>
        ),
        By: (alert) => alert.originator,
        Place: placeInWords,
        To: audienceOf,
        State: (alert) => alert.state,
        Outcome: (alert) => <Outcome alerts={[alert]} />,
      }}
    />
  ),
  Users: (
    <Table<User>
      key="users"
      noun="users"
      path="/users"
      searches={{ q: "Search users", alias: "Holding the alias" }}
      fields={USER_FIELDS}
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
      fields={GROUP_FIELDS}
      columns={{
        Group: (group) => group.id,
        URI: (group) => group.group_id,
        Members: (group) => (group.open ? "Everybody" : few(group.members)),
        "Emergency alerts": (group) => {
          if (group.disabled) return "Disabled";
          if (!group.emergency_alerts) return "Not allowed";
          return group.alert_services ? `Allowed in ${group.alert_services.join(", ")}` : "Allowed";
        },
        Services: (group) => group.services.join(", "),
      }}
    />
  ),
  Aliases: (
    <Table<Alias>
      key="aliases"
      noun="aliases"
      path="/functional-aliases"
      fields={ALIAS_FIELDS}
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
