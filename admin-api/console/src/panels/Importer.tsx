/** Imports areas from a GIS file. A dry run comes first, since an import can replace areas. */

import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { query, send } from "../api";
import { areas, pollers } from "../feed";
import { useAction } from "../hooks";
import { previewed } from "../map/areas";
import type { Imported } from "../types";
import { pointAt, reveal } from "../view";
import { Choice, Failure, Field, Reference, Sheet, Tick } from "../widgets";
import { count, KINDS } from "../words";
import { readCriteria } from "./areaForm";
import { CriteriaFields } from "./CriteriaFields";
import { ImportOutcome } from "./ImportOutcome";

const REPLACING = { alike: "Of the same kind and group", any: "Any with the same id", none: "None" };
const DECIMALS = { "": "As the file shows", point: "Point: 1,500.5", comma: "Comma: 1.500,5" };
const AXES = { "": "As the format says", "lon-lat": "Longitude first", "lat-lon": "Latitude first" };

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

export function Importer(): JSX.Element {
  const [outcome, setOutcome] = useState<Imported | undefined>(undefined);
  const { run, problem, isBusy } = useAction();
  const isChecked = outcome?.dry_run === true && outcome.imported > 0;
  useEffect(() => {
    previewed.value = outcome?.areas ?? [];
    if (outcome?.areas && outcome.extent) {
      const [west, south, east, north] = outcome.extent;
      const corners = [pointAt({ longitude: west, latitude: south }), pointAt({ longitude: east, latitude: north })];
      reveal(...corners, ...outcome.areas.slice(0, 5000));
    }
    return () => {
      previewed.value = [];
    };
  }, [outcome]);
  const upload = async (data: FormData): Promise<void> => {
    const { file, ...fields } = Object.fromEntries([...data].filter(([name]) => !name.startsWith("criteria.")));
    const options = {
      ...fields,
      criteria: JSON.stringify(readCriteria(data)),
      dry_run: !isChecked,
      preview: !isChecked,
    };
    const path = `/areas/import?${query(options)}`;
    const result: Imported = await (await send(path, { method: "POST", body: file })).json();
    setOutcome(result);
    if (!result.dry_run) revealSoon(result.ids);
  };
  return (
    <Sheet title="Import areas" subtitle="GeoJSON, GeoPackage, a zipped shapefile, KML, KMZ, GPX, CSV, xlsx or ods">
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
        <Choice label="Kind" name="kind" value="emergency-alert" options={{ ...KINDS, "": "As an export says" }} />
        <Reference label="Group" name="group" path="/groups" hint="Everybody" />
        <Reference label="Gives the alias" name="functional_alias" path="/functional-aliases" hint="For alias areas" />
        <div class="pair">
          <Field label="Buffer (m)" name="buffer_m" type="number" hint="For lines, points" />
          <Field label="Exit margin (m)" name="exit_margin_m" type="number" hint="15" />
          <Field label="Id from property" name="id_property" hint="id" />
          <Field label="Id prefix" name="id_prefix" />
          <Field label="Name from property" name="name_property" hint="name" />
          <Field label="Layer or sheet" name="layer" hint="The only one" />
        </div>
        <details>
          <summary>How it is read</summary>
          <div class="pair">
            <Field label="Coordinate system" name="crs" hint="The file's own" />
            <Field label="Encoding" name="encoding" hint="UTF-8" />
            <Choice label="Decimal mark" name="decimal" options={DECIMALS} />
            <Choice label="Axes" name="axes" options={AXES} />
            <Field label="Geometry column" name="geometry_column" />
            <Field label="Ignore columns" name="ignore_columns" />
          </div>
          <Field label="Rename columns" name="columns" hint="Breite=latitude,Länge=longitude" />
        </details>
        <details>
          <summary>Earlier imports</summary>
          <Field label="Source" name="source" hint="A name for this import" />
          <Tick label="Delete that source's other areas" name="prune" value="true" />
          <Choice label="Areas that may be replaced" name="replace" value="alike" options={REPLACING} />
        </details>
        <CriteriaFields />
        <footer>
          {outcome && <ImportOutcome {...outcome} />}
          <Failure text={problem?.message} />
          <button type="submit" class="primary" disabled={isBusy}>
            {isChecked ? `Import ${count(outcome.imported, "area")}` : "Check the file"}
          </button>
        </footer>
      </form>
    </Sheet>
  );
}
