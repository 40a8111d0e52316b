/** Numbers, times and verdicts in the words that a controller reads. */

import { serverNow } from "./api";
import type {
  Alert,
  Area,
  AreaKind,
  CloudEvent,
  Criteria,
  Finding,
  Followed,
  Miss,
  Missed,
  OnLine,
  Position,
} from "./types";

export const KINDS: Record<AreaKind, string> = {
  "emergency-alert": "Emergency alert area",
  group: "Group area",
  "ad-hoc": "Ad hoc area",
  "functional-alias": "Alias area",
};

export function count(number: number, noun: string): string {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

export function timeOfDay(time: string | number): string {
  return new Date(time).toLocaleTimeString("en-GB");
}

export function age(time: string): string {
  const seconds = Math.max(0, Math.round((serverNow() - Date.parse(time)) / 1000));
  if (seconds < 90) return `${seconds} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

export function distance(metres: number): string {
  return metres < 1000 ? `${Math.round(metres)} m` : `${(metres / 1000).toFixed(1)} km`;
}

export function speed(kmh: number | null): string {
  return kmh === null ? "unknown" : `${Math.round(kmh)} km/h`;
}

export function heading(degrees: number | null): string {
  if (degrees === null) return "unknown";
  return `${Math.round(degrees)}° ${["N", "NE", "E", "SE", "S", "SW", "W", "NW"][Math.round(degrees / 45) % 8]}`;
}

export function kilometrePoint({ line, km, estimated }: OnLine): string | undefined {
  if (line === undefined || km === undefined) return undefined;
  return `line ${line}, km ${km.toFixed(1)}${estimated ? " (estimated)" : ""}`;
}

export function place(area: Area): string {
  const width = area.buffer_m ? distance(area.buffer_m) : "";
  const { stretch, follow, geometry } = area;
  if (stretch) return `${stretch.line}, km ${stretch.from_km} to ${stretch.to_km}, ${width} each side`;
  if (follow) return `${width} around ${follow.user ?? `the holders of ${follow.functional_alias}`}`;
  if (area.arc) return "Ellipsoid arc";
  if (area.cells) return count(area.cells.length, "radio cell");
  if (geometry?.type.endsWith("Point")) return `Circle of radius ${width}`;
  if (geometry?.type.endsWith("LineString")) return `Corridor, ${width} each side`;
  return width ? `Polygon, widened by ${width}` : "Polygon";
}

/** What a followed user's silence means for the area. */
export function silence({ state, received_at, lapses_at }: Followed): string {
  const since = `No fix for ${age(received_at)}.`;
  if (state === "lapsed") return `${since} Not in force there.`;
  return `${since} Still in force there${lapses_at ? `, until ${timeOfDay(lapses_at)}` : ""}.`;
}

/** What each criterion that is set asks for. */
export function demands(criteria: Criteria = {}): Partial<Record<keyof Criteria, string>> {
  const { functional_aliases, in_emergency, group_in_emergency, speed_kmh, heading_deg, direction } = criteria;
  const state = (who: string, wanted?: boolean): string | undefined =>
    wanted === undefined ? undefined : `the ${who} ${wanted ? "in" : "not in"} emergency`;
  const range = speed_kmh?.max === undefined ? "km/h or more" : `to ${speed_kmh.max} km/h`;
  return {
    functional_aliases: functional_aliases && `an active alias like ${functional_aliases.join(" or ")}`,
    in_emergency: state("user", in_emergency),
    group_in_emergency: state("group", group_in_emergency),
    speed_kmh: speed_kmh && `a speed of ${speed_kmh.min ?? 0} ${range}`,
    heading_deg: heading_deg && `a heading of ${heading_deg.from}° to ${heading_deg.to}°`,
    direction: direction && `travel ${direction} along the line`,
    require_motion: criteria.require_motion ? "a known speed and heading" : undefined,
  };
}

export function validity({ valid_from, valid_until }: Partial<Area>): string {
  const end = (word: string, time?: string): string =>
    time ? `${word} ${new Date(time).toLocaleString("en-GB")}` : "";
  return `${end("from", valid_from)} ${end("until", valid_until)}`.trim();
}

/** Why a client is not in an area. */
export function reason(miss: Miss, finding: Finding, client: Position, area?: Area): string {
  const needs = (criterion: keyof Criteria): string => `Needs ${demands(area?.criteria)[criterion] ?? criterion}`;
  switch (miss) {
    case "outside":
      if (area?.cells) return "Its serving cell is none of the area's";
      return `${finding.distance_m === undefined ? "Far" : distance(finding.distance_m)} outside`;
    case "no_position":
      return area?.cells ? "Its serving cell is not known" : "No position is known";
    case "coarse_fix":
      return `The fix is good to ${distance(client.accuracy_m ?? 0)} only, too coarse to enter an alert area`;
    case "validity":
      return `Valid only ${validity(area ?? {})}`;
    case "services":
      return `Does not serve ${client.service}`;
    case "membership":
      return `Not a member of ${finding.group}`;
    case "followed":
      return "The area follows this very user";
    case "speed_kmh":
      return `${needs(miss)}; the speed is ${speed(client.speed_kmh)}`;
    case "heading_deg":
    case "direction":
      return `${needs(miss)}; the heading is ${heading(client.heading_deg)}`;
    default:
      return needs(miss);
  }
}

export function audienceOf(alert: Alert): string {
  return alert.group ? `group ${alert.group}` : "an ad hoc group";
}

const MISS_REASONS: Record<string, string> = {
  silent: "no answer yet",
  unsent: "not sent yet",
  "not-affiliated": "not affiliated",
  "not-authorised": "no radio is authorised",
  "wrong-service": "in another service",
  "no-position": "no position is known",
  "alias-not-active": "has not taken up the alias",
  "not-a-member": "near, but not a member",
  "not-addressed": "near, but not addressed",
};

export function whyMissed({ reason, distance_m, last_status }: Missed): string {
  const why = last_status && last_status !== 408 ? `answered ${last_status}` : (MISS_REASONS[reason] ?? reason);
  return distance_m === null ? why : `${why}, ${distance(distance_m)} away`;
}

const HAPPENINGS: Record<string, string> = {
  "alert.raised": "Raised an alert",
  "alert.refused": "Alert refused",
  "alert.delivered": "Heard an alert",
  "alert.undelivered": "Did not get an alert",
  "alert.cancelled": "Alert cancelled",
  "alert.acknowledged": "Acknowledged",
  "alert.charge_taken": "Charge taken",
  "alert.noted": "Note",
  "alert.criteria_changed": "Criteria changed",
  "alert.recipient_added": "Recipient added",
  "alert.merged": "Merged",
  "area.entered": "Entered",
  "area.left": "Left",
  "affiliation.added": "Affiliated to",
  "affiliation.removed": "De-affiliated from",
  "alias.activated": "Took up the alias",
  "alias.deactivated": "Gave up the alias",
  "alias.refused": "Could not have the alias",
  "client.silent": "Went silent",
  "client.fixes_ignored": "Fixes ignored",
};

export function happening({ type, data }: CloudEvent): string {
  const [, family = "", kind = ""] = type.split(".");
  const object = { area: data.area, affiliation: data.group, alias: data.functional_alias }[family];
  const [who, detail] = [data.by ?? data.actor, data.text ?? data.reason];
  const start = [HAPPENINGS[`${family}.${kind}`] ?? type, object, who && `by ${who}`].filter(Boolean).join(" ");
  return detail ? `${start}: ${detail}` : start;
}
