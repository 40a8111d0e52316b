/** What an import has understood of its file, and what it changes. */

import type { JSX } from "preact";
import type { Earlier, Imported } from "../types";
import { Facts, Some } from "../widgets";
import { count } from "../words";

function Lines({ texts }: { texts: string[] }): JSX.Element {
  return (
    <Some
      items={texts}
      first={5}
      row={(text) => (
        <li key={text} class="miss">
          {text}
        </li>
      )}
    />
  );
}

function titled(title: string, name?: string): string {
  return name ? `${title} (${name})` : title;
}

function describeExtent([west, south, east, north]: number[]): string {
  const range = (...ends: (number | undefined)[]): string => ends.map((degrees) => degrees?.toFixed(4)).join(" to ");
  return `latitude ${range(south, north)}, longitude ${range(west, east)}`;
}

export function ImportOutcome(outcome: Imported): JSX.Element {
  const { imported, replaced, skipped, dry_run, file, extent, deleted } = outcome;
  const each = (verb: string, areas: Earlier[]): string[] => areas.map(({ id, name }) => titled(`${verb} ${id}`, name));
  return (
    <div class="outcome" role="status">
      <p>
        <b>
          {count(imported, "area")} {dry_run ? "can be imported" : "imported"}
        </b>
        {replaced > 0 && `, replacing ${replaced} with the same id`}
        {deleted.length > 0 && `, deleting ${deleted.length}`}. {count(skipped.length, "feature")} skipped.
        {dry_run && " The map shows them dashed."}
      </p>
      <Lines texts={outcome.warnings.map((warning) => `Warning: ${warning}`)} />
      <Lines texts={each("Deletes", deleted)} />
      <Lines texts={skipped.map(({ feature, name, reason }) => `${titled(`Feature ${feature}`, name)}: ${reason}`)} />
      <Lines texts={each("Replaces", outcome.replacing)} />
      <Facts
        of={{
          Format: file.format,
          Layers: file.layers.join(", "),
          Encoding: file.encoding,
          Coordinates: file.crs,
          Extent: extent && describeExtent(extent),
          Properties: file.properties.join(", "),
          Source: outcome.source,
        }}
      />
    </div>
  );
}
