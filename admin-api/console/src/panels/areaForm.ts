/** Reads the editor's form as the body of an area. The server is the judge of its values. */

import type { Area, AreaKind, Criteria, Geometry } from "../types";

export type Placing = "geometry" | "stretch" | "user" | "functional_alias" | "arc" | "cells";

export function placingOf({ stretch, follow, arc, cells }: Partial<Area>): Placing {
  if (follow) return follow.user ? "user" : "functional_alias";
  if (stretch) return "stretch";
  if (cells) return "cells";
  return arc ? "arc" : "geometry";
}

/** A time as a `datetime-local` field takes it, in the desk's time zone. */
export function localTime(time?: string): string | undefined {
  if (!time) return undefined;
  const date = new Date(time);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

interface Reader {
  text: (name: string) => string | undefined;
  number: (name: string) => number | undefined;
}

/** A field that is empty, or not in the form, has no value. */
function reader(data: FormData): Reader {
  const text = (name: string): string | undefined => String(data.get(name) ?? "").trim() || undefined;
  return { text, number: (name) => (text(name) === undefined ? undefined : Number(text(name))) };
}

function ifAny<T extends object>(fields: T): T | undefined {
  return Object.values(fields).some((value) => value !== undefined) ? fields : undefined;
}

export function readCriteria(data: FormData): Criteria | undefined {
  const { text, number } = reader(data);
  const truth = (name: string): boolean | undefined => (text(name) ? text(name) === "true" : undefined);
  return ifAny({
    functional_aliases: text("criteria.functional_aliases")?.split(/\s+/),
    in_emergency: truth("criteria.in_emergency"),
    group_in_emergency: truth("criteria.group_in_emergency"),
    speed_kmh: ifAny({ min: number("criteria.speed_kmh.min"), max: number("criteria.speed_kmh.max") }),
    heading_deg: ifAny({ from: number("criteria.heading_deg.from"), to: number("criteria.heading_deg.to") }),
    direction: text("criteria.direction"),
    require_motion: data.has("criteria.require_motion") || undefined,
  });
}

export function readArea(form: HTMLFormElement, before: Partial<Area>, geometry?: Geometry): Area {
  const data = new FormData(form);
  const { text, number } = reader(data);
  // A field has neither fractions of a second nor a zone, so a time that was not touched is kept as it was.
  const time = (name: "valid_from" | "valid_until"): string | undefined => {
    const given = text(name);
    if (given && Date.parse(given) === Date.parse(localTime(before[name]) ?? "")) return before[name];
    return given && new Date(given).toISOString();
  };
  const placing = text("placing");
  return {
    ...before,
    id: before.id ?? text("id") ?? "",
    kind: text("kind") as AreaKind,
    name: text("name"),
    group: text("group"),
    functional_alias: text("functional_alias"),
    geometry: placing === "geometry" ? geometry : undefined,
    arc: placing === "arc" ? before.arc : undefined,
    stretch: ifAny({ line: text("stretch.line"), from_km: number("stretch.from_km"), to_km: number("stretch.to_km") }),
    follow: ifAny({ user: text("follow.user"), functional_alias: text("follow.functional_alias") }),
    cells: text("cells")?.split(/[\s,]+/),
    stale_after_s: number("stale_after_s"),
    lapse_after_s: number("lapse_after_s"),
    buffer_m: number("buffer_m"),
    exit_margin_m: number("exit_margin_m"),
    dwell_s: number("dwell_s"),
    approach_s: number("approach_s"),
    crossing: data.has("crossing"),
    valid_from: time("valid_from"),
    valid_until: time("valid_until"),
    services: data.getAll("services").map(String),
    criteria: readCriteria(data),
  };
}

/** Marks and focuses the control that the server has named. */
export function pointOut(form: HTMLFormElement, field?: string): void {
  const controls = [...form.querySelectorAll<HTMLInputElement>("[name]")];
  const faulty = controls.find(({ name }) => field && (name === field || name.startsWith(`${field}.`)));
  for (const control of controls) control.ariaInvalid = control === faulty ? "true" : null;
  faulty?.closest("details")?.setAttribute("open", "");
  faulty?.focus();
}
