/** Reads the editor's form as the body of an area. The server is the judge of its values. */

import type { Area, AreaKind, Geometry } from "../types";

export type Placing = "geometry" | "stretch" | "user" | "functional_alias" | "arc";

export function placingOf({ stretch, follow, arc }: Partial<Area>): Placing {
  if (follow) return follow.user ? "user" : "functional_alias";
  if (stretch) return "stretch";
  return arc ? "arc" : "geometry";
}

/** A time as a `datetime-local` field takes it, in the desk's time zone. */
export function localTime(time?: string): string | undefined {
  if (!time) return undefined;
  const date = new Date(time);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

export function readArea(form: HTMLFormElement, before: Partial<Area>, geometry?: Geometry): Area {
  const data = new FormData(form);
  const text = (name: string): string | undefined => String(data.get(name) ?? "").trim() || undefined;
  const read = <T>(name: string, convert: (given: string) => T): T | undefined => {
    const given = text(name);
    return given === undefined ? undefined : convert(given);
  };
  const number = (name: string): number | undefined => read(name, Number);
  const truth = (name: string): boolean | undefined => read(name, (given) => given === "true");
  const time = (name: string): string | undefined => read(name, (given) => new Date(given).toISOString());
  const ifAny = <T extends object>(fields: T): T | undefined =>
    Object.values(fields).some((value) => value !== undefined) ? fields : undefined;
  const placing = text("placing");
  return {
    ...before,
    id: before.id ?? text("id") ?? "",
    kind: text("kind") as AreaKind,
    name: text("name"),
    group: text("group"),
    geometry: placing === "geometry" ? geometry : undefined,
    arc: placing === "arc" ? before.arc : undefined,
    stretch: ifAny({ line: text("stretch.line"), from_km: number("stretch.from_km"), to_km: number("stretch.to_km") }),
    follow: ifAny({ user: text("follow.user"), functional_alias: text("follow.functional_alias") }),
    buffer_m: number("buffer_m"),
    exit_margin_m: number("exit_margin_m"),
    dwell_s: number("dwell_s"),
    approach_s: number("approach_s"),
    crossing: data.has("crossing"),
    valid_from: time("valid_from"),
    valid_until: time("valid_until"),
    services: data.getAll("services").map(String),
    criteria: {
      ...before.criteria,
      functional_aliases: read("criteria.functional_aliases", (given) => given.split(/\s+/)),
      in_emergency: truth("criteria.in_emergency"),
      group_in_emergency: truth("criteria.group_in_emergency"),
      speed_kmh: ifAny({ min: number("criteria.speed_kmh.min"), max: number("criteria.speed_kmh.max") }),
      heading_deg: ifAny({ from: number("criteria.heading_deg.from"), to: number("criteria.heading_deg.to") }),
      direction: text("criteria.direction"),
      require_motion: data.has("criteria.require_motion"),
    },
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
