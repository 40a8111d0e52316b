/** Imports areas from a GIS file. A dry run comes first, since an import can replace areas. */

import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { query, send } from "../api";
import { areas, pollers } from "../feed";
import { useAction } from "../hooks";
import type { Imported } from "../types";
import { reveal } from "../view";
import { Choice, Failure, Field, Reference, Sheet, Some } from "../widgets";
import { count, KINDS } from "../words";
import { readCriteria } from "./areaForm";
import { CriteriaFields } from "./CriteriaFields";

/** Brings the new areas into view once the feed has them. */
function revealSoon(ids: string[]): void {
  const before = areas.peek();
  const stop = areas.subscribe((now) => {
    if (now === before) return;
    stop();
    reveal(...ids.slice(0, 5000).map((id) => now.get(id)));
  });
  pollers.areas.refresh();
}

function Outcome({ imported, replaced, skipped, dry_run }: Imported): JSX.Element {
  return (
    <div class="outcome" role="status">
      <p>
        <b>
          {count(imported, "area")} {dry_run ? "can be imported" : "imported"}
        </b>
        {replaced > 0 && `, replacing ${replaced} with the same id`}. {count(skipped.length, "feature")} skipped.
      </p>
      <Some
        items={skipped}
        first={5}
        row={({ feature, name, reason }) => (
          <li key={feature} class="miss">
            Feature {feature}
            {name && ` (${name})`}: {reason}
          </li>
        )}
      />
    </div>
  );
}

export function Importer(): JSX.Element {
  const [outcome, setOutcome] = useState<Imported | undefined>(undefined);
  const { run, problem, isBusy } = useAction();
  const isChecked = outcome?.dry_run === true && outcome.imported > 0;
  const upload = async (data: FormData): Promise<void> => {
    const { file, ...fields } = Object.fromEntries([...data].filter(([name]) => !name.startsWith("criteria.")));
    const options = { ...fields, criteria: JSON.stringify(readCriteria(data)), dry_run: !isChecked };
    const path = `/areas/import?${query(options)}`;
    const result: Imported = await (await send(path, { method: "POST", body: file })).json();
    setOutcome(result);
    if (!result.dry_run) revealSoon(result.ids);
  };
  return (
    <Sheet title="Import areas" subtitle="GeoJSON, KML, KMZ, a zipped shapefile, or CSV with WKT">
      <form
        onInput={() => setOutcome(undefined)}
        onSubmit={(event) => {
          event.preventDefault();
          const data = new FormData(event.currentTarget);
          void run(() => upload(data));
        }}
      >
        <label>
          File
          <input type="file" name="file" required />
        </label>
        <Choice label="Kind" name="kind" value="emergency-alert" options={KINDS} />
        <Reference label="Group" name="group" path="/groups" hint="Everybody" />
        <div class="pair">
          <Field label="Buffer (m)" name="buffer_m" type="number" hint="For lines, points" />
          <Field label="Exit margin (m)" name="exit_margin_m" type="number" hint="15" />
          <Field label="Id from property" name="id_property" hint="id" />
          <Field label="Id prefix" name="id_prefix" />
          <Field label="Coordinate system" name="crs" hint="The file's own" />
          <Field label="Encoding" name="encoding" hint="UTF-8" />
        </div>
        <CriteriaFields />
        <footer>
          {outcome && <Outcome {...outcome} />}
          <Failure text={problem?.message} />
          <button type="submit" class="primary" disabled={isBusy}>
            {isChecked ? `Import ${count(outcome.imported, "area")}` : "Check the file"}
          </button>
        </footer>
      </form>
    </Sheet>
  );
}
