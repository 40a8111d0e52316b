/** Where something happened, in words. */

import { getArea } from "ol/extent";
import type Shape from "ol/geom/Geometry";
import { fromLonLat } from "ol/proj";
import { areas } from "../feed";
import type { Area, OnLine } from "../types";
import { kilometrePoint } from "../words";
import { stretchAt, toShape } from "./geometry";

const shapes = new WeakMap<Area, Shape>();

function covers(area: Area, [x = 0, y = 0]: number[]): Shape | undefined {
  if (!area.name || !area.geometry) return undefined;
  const shape = shapes.get(area) ?? toShape(area.geometry);
  shapes.set(area, shape);
  const buffer = (area.buffer_m ?? 0) * stretchAt(y);
  const [west = 0, south = 0, east = 0, north = 0] = shape.getExtent();
  if (x < west - buffer || x > east + buffer || y < south - buffer || y > north + buffer) return undefined;
  const [nearestX = 0, nearestY = 0] = shape.getClosestPoint([x, y]);
  return shape.intersectsCoordinate([x, y]) || Math.hypot(nearestX - x, nearestY - y) <= buffer ? shape : undefined;
}

/** Its line and kilometre, or else the smallest named area that it is in, or else its coordinates. */
export function placeInWords(at: OnLine & { latitude?: number | null; longitude?: number | null }): string {
  const { latitude, longitude } = at;
  if (typeof latitude !== "number" || typeof longitude !== "number") return "place not known";
  const onLine = kilometrePoint(at);
  if (onLine) return onLine;
  const point = fromLonLat([longitude, latitude]);
  let smallest = { name: `${latitude.toFixed(4)}, ${longitude.toFixed(4)}`, size: Number.POSITIVE_INFINITY };
  for (const area of areas.value.values()) {
    const shape = covers(area, point);
    const size = shape ? getArea(shape.getExtent()) : Number.POSITIVE_INFINITY;
    if (size < smallest.size) smallest = { name: `in ${area.name}`, size };
  }
  return smallest.name;
}
