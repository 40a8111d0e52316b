/** What has happened to a user or an alert, newest first. */

import type { JSX } from "preact";
import { newestEvents } from "../api";
import { useLoaded } from "../hooks";
import { Failure, Some } from "../widgets";
import { happening, kilometrePoint, timeOfDay } from "../words";

interface TimelineProps {
  title: string;
  /** Those of `/events`. */
  filters: Record<string, string>;
  /** It is read again when this changes. */
  version?: unknown;
}

export function Timeline({ title, filters, version }: TimelineProps): JSX.Element {
  const { data, failure } = useLoaded(() => newestEvents(filters), [JSON.stringify(filters), version], 10_000);
  return (
    <section aria-label={title}>
      <h3 class="section">{title}</h3>
      <Failure text={failure} />
      {data?.length === 0 && <p class="quiet">Nothing yet.</p>}
      <Some
        items={data ?? []}
        first={8}
        row={(event) => (
          <li key={event.sequence} class="entry">
            <time class="quiet" title={new Date(event.time).toLocaleString("en-GB")}>
              {timeOfDay(event.time)}
            </time>
            <p>
              {happening(event)} <span class="quiet">{kilometrePoint(event.data)}</span>
            </p>
          </li>
        )}
      />
    </section>
  );
}
