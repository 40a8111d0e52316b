/** How areas look. Red is kept for outstanding alerts. */

import { getCenter } from "ol/extent";
import type { FeatureLike } from "ol/Feature";
import { Circle, GeometryCollection, LineString, MultiPoint, Point } from "ol/geom";
import type Shape from "ol/geom/Geometry";
import { Fill, RegularShape, Stroke, Style, Text } from "ol/style";
import type { Area, AreaKind, Followed } from "../types";
import { age } from "../words";
import { stretchAt } from "./geometry";

export const FONT = "600 13px system-ui, sans-serif";
export const BACKGROUND = "#0b1016";

const UNSAVED = "#ff8af0";
const COLOURS: Record<AreaKind, string> = {
  group: "#4fd1b5",
  "emergency-alert": "#f5b84a",
  "ad-hoc": "#b9a2ff",
  "functional-alias": "#7fb8ff",
};

function parts(shape: Shape): Shape[] {
  if (shape instanceof GeometryCollection) return shape.getGeometriesArray().flatMap(parts);
  return shape instanceof MultiPoint ? shape.getPoints() : [shape];
}

/** An arrow in the middle of a corridor that holds in one direction only. */
function arrow(line: LineString, direction: string, color: string): Style {
  const [[ax = 0, ay = 0], [bx = 0, by = 0]] = [line.getCoordinateAt(0.49), line.getCoordinateAt(0.51)];
  const rotation = Math.atan2(bx - ax, by - ay) + (direction === "backward" ? Math.PI : 0);
  const image = new RegularShape({ points: 3, radius: 8, scale: [0.7, 1.2], rotation, fill: new Fill({ color }) });
  return new Style({ geometry: new Point(line.getCoordinateAt(0.5)), image });
}

/** The shape with its buffer, at its true width on the ground. */
export function areaStyles(shape: Shape, area: Partial<Area>, resolution: number, isChosen: boolean): Style[] {
  const color = COLOURS[area.kind ?? "group"];
  const fill = new Fill({ color: `${color}${isChosen ? "2e" : "12"}` });
  const stroke = new Stroke({ color, width: isChosen ? 3 : 1.5 });
  return parts(shape).flatMap((part) => {
    const buffer = (area.buffer_m ?? 0) * stretchAt(getCenter(part.getExtent())[1] ?? 0);
    if (part instanceof Point) {
      return new Style({ geometry: new Circle(part.getCoordinates(), Math.max(buffer, 3 * resolution)), fill, stroke });
    }
    const styles = [new Style({ geometry: part, fill, stroke })];
    if (buffer > resolution) {
      const band = new Stroke({ color: `${color}${isChosen ? "55" : "38"}`, width: (2 * buffer) / resolution });
      styles.unshift(new Style({ geometry: part, stroke: band }));
    }
    const direction = area.criteria?.direction;
    return direction && part instanceof LineString ? [...styles, arrow(part, direction, color)] : styles;
  });
}

/** A following area's circle at a stale position: dashed, and labelled with its age at any zoom. */
export function markedStale(styles: Style[], area: Area, silent: Followed): Style[] {
  const [circle] = styles;
  if (!circle) return styles;
  circle.getStroke()?.setLineDash([8, 8]);
  const [west = 0, , east = 0, north = 0] = (circle.getGeometry() as Shape).getExtent();
  const text = new Text({
    text: `STALE: ${area.name ?? area.id}, no fix for ${age(silent.received_at)}`,
    font: FONT,
    offsetY: -18,
    padding: [3, 6, 2, 6],
    fill: new Fill({ color: BACKGROUND }),
    backgroundFill: new Fill({ color: COLOURS[area.kind] }),
  });
  return [circle, new Style({ geometry: new Point([(west + east) / 2, north]), text })];
}

/** An area of a file that is not yet imported: a dashed outline in a colour of its own. */
export function markedUnsaved(styles: Style[]): Style[] {
  const stroke = new Stroke({ color: UNSAVED, width: 3, lineDash: [10, 6] });
  for (const style of styles) if (style.getFill()) style.setStroke(stroke);
  return styles;
}

/** An area's name, at its northern edge, once the area is large enough on the screen. */
export function labelStyle(feature: FeatureLike, resolution: number): Style | undefined {
  const [area, shape] = [feature.get("area") as Area, feature.get("shape") as Shape];
  const [west = 0, south = 0, east = 0, north = 0] = shape.getExtent();
  const buffer = (area.buffer_m ?? 0) * stretchAt(north);
  if (Math.max(east - west, north - south) + 2 * buffer < (area.name ? 60 : 250) * resolution) return undefined;
  const [x = 0, y = 0] = shape.getClosestPoint([(west + east) / 2, north]);
  const text = new Text({
    text: area.name ?? area.id,
    font: FONT,
    offsetY: -16,
    fill: new Fill({ color: COLOURS[area.kind] }),
    stroke: new Stroke({ color: BACKGROUND, width: 4 }),
  });
  return new Style({ geometry: new Point([x, y + buffer]), text });
}
