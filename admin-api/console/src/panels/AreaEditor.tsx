/** Draws or edits an area, with its criteria. */

import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { Problem, send, write } from "../api";
import { areas, pollers } from "../feed";
import { useAction, useLoaded } from "../hooks";
import { toShape } from "../map/geometry";
import { look, sketch, type Tool, tool } from "../map/sketch";
import type { Area, Geometry } from "../types";
import { announce, open, reveal } from "../view";
import { Choice, Failure, Field, Reference, Sheet, Tick } from "../widgets";
import { KINDS } from "../words";
import { localTime, type Placing, placingOf, pointOut, readArea } from "./areaForm";
import { CriteriaFields } from "./CriteriaFields";

const SERVICES = ["mcptt", "mcdata", "mcvideo"];
const PLACINGS = {
  geometry: "A shape on the map",
  stretch: "A stretch of a line",
  user: "Around a user",
  functional_alias: "Around the holders of an alias",
  cells: "Radio cells",
};
const TOOLS: [Tool, string, string][] = [
  ["Polygon", "Polygon", "Click each corner, and double-click the last. Esc gives up."],
  ["LineString", "Corridor", "Click along the line, and double-click its end. Esc gives up."],
  ["Point", "Circle", "Click its centre, then give its radius as the buffer."],
];

function Drawing(): JSX.Element {
  const [isTyping, setTyping] = useState(false);
  const take = (input: HTMLTextAreaElement): void => {
    try {
      const geometry: Geometry = JSON.parse(input.value);
      toShape(geometry);
      input.setCustomValidity("");
      sketch.value = geometry;
      reveal({ ...look.peek(), geometry });
    } catch {
      input.setCustomValidity("This is not a GeoJSON geometry.");
    }
  };
  const atRest = sketch.value
    ? "Drag a corner or an edge to change it; Alt-click removes a corner."
    : "Choose what to draw.";
  return (
    <>
      <div class="buttons">
        {TOOLS.map(([type, name]) => (
          <button
            key={type}
            type="button"
            aria-pressed={tool.value === type}
            onClick={() => {
              tool.value = tool.value === type ? null : type;
            }}
          >
            {name}
          </button>
        ))}
      </div>
      <p class="quiet" role="status">
        {TOOLS.find(([type]) => type === tool.value)?.[2] ?? atRest}
      </p>
      <details onToggle={(event) => setTyping(event.currentTarget.open)}>
        <summary>Type the coordinates</summary>
        {isTyping && (
          <textarea
            key={JSON.stringify(sketch.value)}
            aria-label="GeoJSON geometry"
            rows={5}
            placeholder='{"type": "Point", "coordinates": [4.48, 50.89]}'
            defaultValue={JSON.stringify(sketch.value)}
            onChange={(event) => take(event.currentTarget)}
          />
        )}
      </details>
    </>
  );
}

function Place({ area }: { area: Partial<Area> }): JSX.Element {
  const [placing, setPlacing] = useState(placingOf(area));
  useEffect(() => {
    sketch.value = placing === "geometry" ? area.geometry : undefined;
    return () => {
      sketch.value = undefined;
      tool.value = null;
    };
  }, [placing, area]);
  const options = area.arc ? { ...PLACINGS, arc: "Its ellipsoid arc" } : PLACINGS;
  return (
    <fieldset>
      <legend>Place</legend>
      <Choice
        label="Given by"
        name="placing"
        value={placing}
        options={options}
        onChoose={(next) => setPlacing(next as Placing)}
      />
      {placing === "geometry" && <Drawing />}
      {placing === "stretch" && (
        <>
          <Reference label="Line" name="stretch.line" value={area.stretch?.line} path="/lines" required />
          <div class="pair">
            <Field label="From km" name="stretch.from_km" type="number" value={area.stretch?.from_km} required />
            <Field label="To km" name="stretch.to_km" type="number" value={area.stretch?.to_km} required />
          </div>
        </>
      )}
      {placing === "cells" && (
        <Field
          label="Cells"
          name="cells"
          value={area.cells?.join(" ")}
          hint="lte:208-10-12345 nr:208-10-67890"
          required
        />
      )}
      {placing === "user" && (
        <Reference label="User" name="follow.user" value={area.follow?.user} path="/users" required />
      )}
      {placing === "functional_alias" && (
        <Reference
          label="Alias"
          name="follow.functional_alias"
          value={area.follow?.functional_alias}
          path="/functional-aliases"
          required
        />
      )}
      {(placing === "user" || placing === "functional_alias") && (
        <div class="pair">
          <Field label="Stale after (s)" name="stale_after_s" type="number" value={area.stale_after_s} hint="120" />
          <Field label="Lapse after (s)" name="lapse_after_s" type="number" value={area.lapse_after_s} hint="Never" />
        </div>
      )}
      <div class="pair">
        <Field label="Buffer (m)" name="buffer_m" type="number" value={area.buffer_m} hint="Radius, half-width" />
        <Field label="Exit margin (m)" name="exit_margin_m" type="number" value={area.exit_margin_m} hint="15" />
      </div>
    </fieldset>
  );
}

function Timing({ area }: { area: Partial<Area> }): JSX.Element {
  return (
    <details>
      <summary>Timing and services</summary>
      <div class="pair">
        <Field label="Dwell (s)" name="dwell_s" type="number" value={area.dwell_s} />
        <Field label="Approach (s)" name="approach_s" type="number" value={area.approach_s} />
      </div>
      <Tick label="Count a crossing between two fixes" name="crossing" checked={area.crossing} />
      <Field label="Valid from" name="valid_from" type="datetime-local" value={localTime(area.valid_from)} />
      <Field label="Valid until" name="valid_until" type="datetime-local" value={localTime(area.valid_until)} />
      <div class="buttons">
        {SERVICES.map((service) => (
          <Tick
            key={service}
            label={service}
            name="services"
            value={service}
            checked={area.services?.includes(service) ?? true}
          />
        ))}
      </div>
    </details>
  );
}

interface Original {
  area: Partial<Area>;
  /** Keeps the save from replacing anything but what was read. */
  condition: Record<string, string>;
}

async function load(id?: string): Promise<Original> {
  if (!id) return { area: { kind: "emergency-alert" }, condition: { "If-None-Match": "*" } };
  const response = await send(`/areas/${id}`);
  return { area: await response.json(), condition: { "If-Match": response.headers.get("ETag") ?? "*" } };
}

function Form({ area, condition }: Original): JSX.Element {
  const form = useRef<HTMLFormElement>(null);
  const { run, problem, isBusy } = useAction();
  useEffect(() => {
    look.value = area;
  }, [area]);
  useEffect(() => {
    if (form.current) pointOut(form.current, problem?.field);
  }, [problem]);
  const save = async (body: Area): Promise<void> => {
    if (placingOf(body) === "geometry" && !body.geometry) throw new Problem("Draw the area on the map first.", 0);
    const response = await write("PUT", `/areas/${encodeURIComponent(body.id)}`, body, condition).catch((error) => {
      if (!(error instanceof Problem && error.status === 412)) throw error;
      if (!area.id) throw new Problem(`There is an area ${body.id} already.`, 412, "id");
      throw new Problem("Somebody else has changed this area. Close it, and edit it again.", 412);
    });
    const { warnings = [], ...saved }: Area & { warnings?: string[] } = await response.json();
    areas.value = new Map(areas.peek()).set(body.id, saved);
    pollers.areas.refresh();
    announce([`Area ${body.id} is saved, and in force.`, ...warnings].join(" Warning: "));
    open({ show: "area", id: body.id });
  };
  return (
    <form
      ref={form}
      onInput={(event) => {
        look.value = readArea(event.currentTarget, area);
      }}
      onSubmit={(event) => {
        event.preventDefault();
        const body = readArea(event.currentTarget, area, sketch.value);
        void run(() => save(body));
      }}
    >
      {!area.id && <Field label="Id" name="id" hint="km-12" required />}
      <Field label="Name" name="name" value={area.name} />
      <Choice label="Kind" name="kind" value={area.kind} options={KINDS} />
      <Reference label="Group" name="group" value={area.group} path="/groups" hint="Everybody" />
      <Reference
        label="Gives the alias"
        name="functional_alias"
        value={area.functional_alias}
        path="/functional-aliases"
        hint="For an alias area"
      />
      <Place area={area} />
      <CriteriaFields criteria={area.criteria} />
      <Timing area={area} />
      <footer>
        <Failure text={problem?.message} />
        <button type="submit" class="primary" disabled={isBusy}>
          Save area
        </button>
      </footer>
    </form>
  );
}

export function AreaEditor({ id }: { id?: string }): JSX.Element {
  const { data, failure } = useLoaded(() => load(id), [id]);
  return (
    <Sheet title={id ? `Edit ${id}` : "New area"}>
      <Failure text={failure} />
      {data && <Form {...data} />}
    </Sheet>
  );
}
