/** The API's bodies, as far as the console reads them. */

export type Role = "viewer" | "dispatcher" | "admin";
export type AreaKind = "group" | "emergency-alert" | "ad-hoc" | "functional-alias";
export type Point = number[];

export type Geometry =
  | { type: "Point"; coordinates: Point }
  | { type: "MultiPoint" | "LineString"; coordinates: Point[] }
  | { type: "MultiLineString" | "Polygon"; coordinates: Point[][] }
  | { type: "MultiPolygon"; coordinates: Point[][][] }
  | { type: "GeometryCollection"; geometries: Geometry[] };

/** Something that may have a place on the map. */
export interface Place {
  geometry?: Geometry;
  buffer_m?: number;
}

export interface Page<T> {
  items: T[];
  next: string | null;
}

export interface Actor {
  name: string;
  role: Role;
  user: string | null;
  organizations: string[] | null;
}

export interface Criteria {
  functional_aliases?: string[];
  in_emergency?: boolean;
  group_in_emergency?: boolean;
  speed_kmh?: { min?: number; max?: number };
  heading_deg?: { from?: number; to?: number };
  direction?: string;
  require_motion?: boolean;
}

export interface Area {
  id: string;
  kind: AreaKind;
  group?: string;
  functional_alias?: string;
  name?: string;
  geometry?: Geometry;
  arc?: object;
  stretch?: { line?: string; from_km?: number; to_km?: number };
  follow?: { user?: string; functional_alias?: string };
  cells?: string[];
  stale_after_s?: number;
  lapse_after_s?: number;
  buffer_m?: number;
  exit_margin_m?: number;
  dwell_s?: number;
  approach_s?: number;
  crossing?: boolean;
  valid_from?: string;
  valid_until?: string;
  criteria?: Criteria;
  services?: string[];
}

export interface Line {
  id: string;
  geometry: Geometry;
}

/** A place on a railway line, where that is known. */
export interface OnLine {
  line?: string;
  km?: number;
  estimated?: boolean;
}

export interface KilometreMark {
  km: number;
  latitude: number;
  longitude: number;
}

export interface Position extends OnLine {
  user: string;
  service: string;
  address: string;
  latitude: number;
  longitude: number;
  accuracy_m: number | null;
  speed_kmh: number | null;
  heading_deg: number | null;
  received_at: string;
  estimate?: { latitude: number; longitude: number; uncertainty_m: number };
}

export interface Alert extends OnLine {
  id: string;
  incident: string;
  state: "outstanding" | "cancelled" | "superseded";
  service: string;
  group: string | null;
  group_uri: string;
  originator: string;
  organization: string | null;
  functional_alias: string | null;
  latitude: number | null;
  longitude: number | null;
  text: string | null;
  scope: string | null;
  rules: string[];
  raised_at: string;
  ended_at: string | null;
  acknowledged_by: string | null;
  in_charge: string | null;
  recipients: number;
  delivered: number;
  cancelling: number;
  /** Null until the server has worked it out. */
  missed: number | null;
}

export interface Missed {
  user: string;
  reason: string;
  distance_m: number | null;
  last_status: number | null;
}

export interface Preview {
  items: { user: string; distance_m: number | null }[];
  missed: Missed[];
  complete: boolean;
  scope: string;
}

export interface Report {
  alerts: Alert[];
  positions: (Pick<Position, "user" | "service" | "latitude" | "longitude" | "speed_kmh" | "heading_deg"> & {
    time: string;
  })[];
}

export interface CloudEvent {
  id: string;
  type: string;
  time: string;
  sequence: string;
  data: OnLine & {
    user?: string;
    address?: string;
    functional_alias?: string;
    group?: string;
    area?: string;
    latitude?: number;
    longitude?: number;
    actor?: string;
    by?: string;
    text?: string;
    reason?: string;
    suppressed?: number;
    resource?: string;
    action?: string;
  };
}

export interface Recipient {
  user: string;
  address: string;
  state: string;
  delivered_at: string | null;
}

export interface Occupant {
  user: string;
  service: string;
  address: string;
  area: string;
  acknowledged: boolean;
}

export interface Activation {
  user: string;
  functional_alias: string;
}

/** A user whom an area follows, at their last known place. */
export interface Followed {
  area: string;
  user: string;
  latitude: number;
  longitude: number;
  received_at: string;
  state: "live" | "stale" | "lapsed";
  lapses_at: string | null;
}

export type Miss =
  | "outside"
  | "no_position"
  | "coarse_fix"
  | "validity"
  | "services"
  | "membership"
  | "followed"
  | keyof Omit<Criteria, "require_motion">;

export interface Finding {
  area: string;
  kind: AreaKind;
  group?: string;
  distance_m?: number;
  stay?: { state: "inside" | "approaching" | "crossed" | "dwelling" };
  failed: Miss[];
}

export interface Evaluation {
  matches: Finding[];
  others: Finding[];
  areas: number;
}

export interface Imported {
  imported: number;
  replaced: number;
  ids: string[];
  skipped: { feature: number; name?: string; reason: string }[];
  dry_run: boolean;
  file: { format: string; encoding: string; crs: string; layers: string[]; count: number; properties: string[] };
  extent?: [west: number, south: number, east: number, north: number];
  warnings: string[];
  source: string;
  replacing: Earlier[];
  deleted: Earlier[];
  areas?: Area[];
}

/** A stored area that an import concerns. */
export interface Earlier {
  id: string;
  name?: string;
}

export interface BaseMap {
  tile_url: string | null;
  attribution: string | null;
}
