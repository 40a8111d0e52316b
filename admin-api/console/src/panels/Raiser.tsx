/** A controller's own alert, with a preview of who would be told. */

import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { randomText, write } from "../api";
import { pollers } from "../feed";
import { useAction } from "../hooks";
import { actor } from "../session";
import type { Alert, Preview } from "../types";
import { clickedPlace } from "../view";
import { Choice, Failure, Field, People, Reference, Sheet } from "../widgets";
import { distance, whyMissed } from "../words";
import { openIncident } from "./Incidents";

const TARGETS = {
  stretch: "A stretch of a line",
  area: "An area",
  circle: "A circle",
  rules: "A place, by the alert rules",
  group: "A group",
};

function readForm(form: HTMLFormElement): object {
  const data = new FormData(form);
  const text = (name: string): string | undefined => String(data.get(name) ?? "").trim() || undefined;
  const number = (name: string): number | undefined => (text(name) === undefined ? undefined : Number(text(name)));
  const criteria: Record<string, string> = {
    stretch: `line:${text("line")}:${text("from_km")}-${text("to_km")}`,
    area: `area:${text("area")}`,
    circle: `radius:${text("radius_m")}`,
  };
  return {
    criteria: criteria[text("target") ?? ""],
    group: text("group"),
    latitude: number("latitude"),
    longitude: number("longitude"),
    text: text("text"),
    service: text("service"),
    originator: text("originator"),
  };
}

function TargetFields({ target }: { target: string }): JSX.Element {
  const [longitude, latitude] = clickedPlace.value?.map((degrees) => degrees.toFixed(5)) ?? [];
  if (target === "area") return <Reference key="area" label="Area" name="area" path="/areas" required />;
  if (target === "group") return <Reference key="group" label="Group" name="group" path="/groups" required />;
  if (target === "stretch") {
    return (
      <>
        <Reference label="Line" name="line" path="/lines" required />
        <div class="pair">
          <Field label="From km" name="from_km" type="number" required />
          <Field label="To km" name="to_km" type="number" required />
        </div>
      </>
    );
  }
  return (
    <div>
      <p class="quiet">Click the place on the map, or type it.</p>
      <div key={`${latitude} ${longitude}`} class="pair">
        <Field label="Latitude" name="latitude" type="number" value={latitude} required />
        <Field label="Longitude" name="longitude" type="number" value={longitude} required />
      </div>
      {target === "circle" && <Field label="Radius (m)" name="radius_m" type="number" value={2000} required />}
    </div>
  );
}

function Previewed({ preview: { items, missed, complete } }: { preview: Preview }): JSX.Element {
  const told = items.map(({ user, distance_m }) => ({
    user,
    remark: distance_m === null ? "" : `${distance(distance_m)} away`,
  }));
  return (
    <>
      {items.length === 0 && <Failure text="Nobody would be told at present." />}
      {!complete && <Failure text="Only the first 10,000 users were judged." />}
      <People
        title="Would be missed"
        tone="miss"
        people={missed.map((one) => ({ user: one.user, remark: whyMissed(one) }))}
      />
      <People title="Would be told" tone="heard" people={told} />
    </>
  );
}

export function Raiser(): JSX.Element {
  const form = useRef<HTMLFormElement>(null);
  const [target, setTarget] = useState("stretch");
  const [preview, setPreview] = useState<Preview | undefined>(undefined);
  const { run, problem, isBusy } = useAction();
  // Pressing again after a time-out must not raise a second alert, so the key changes only with the form.
  const key = useRef("");
  const onChange = (): void => {
    key.current = randomText();
    setPreview(undefined);
  };
  useEffect(onChange, [clickedPlace.value]);
  const raise = async (): Promise<void> => {
    if (!form.current?.reportValidity()) return;
    const response = await write("POST", "/alerts", readForm(form.current), { "Idempotency-Key": key.current });
    pollers.alerts.refresh();
    openIncident((await response.json()) as Alert);
  };
  // Enter in a field previews, and so sends nothing to anybody.
  const onSubmit = (event: Event & { currentTarget: HTMLFormElement }): void => {
    event.preventDefault();
    const body = readForm(event.currentTarget);
    void run(async () => setPreview(await (await write("POST", "/alerts/preview", body)).json()));
  };
  return (
    <Sheet title="Raise an alert" subtitle={actor.value?.user ? `In the name of ${actor.value.user}` : undefined}>
      <form ref={form} onSubmit={onSubmit} onInput={onChange}>
        <Choice label="For" name="target" value={target} options={TARGETS} onChoose={setTarget} />
        <TargetFields target={target} />
        <Field label="Text" name="text" />
        <Choice
          label="Service"
          name="service"
          value="mcptt"
          options={{ mcptt: "MCPTT", mcdata: "MCData", mcvideo: "MCVideo" }}
        />
        {!actor.value?.user && <Reference label="In the name of" name="originator" path="/users" required />}
        <div class="buttons">
          <button type="submit" disabled={isBusy}>
            Preview
          </button>
          <button type="button" class="danger" disabled={isBusy} onClick={() => run(raise)}>
            Raise it now
          </button>
        </div>
        <Failure text={problem?.message} />
        {preview && <Previewed preview={preview} />}
      </form>
    </Sheet>
  );
}
