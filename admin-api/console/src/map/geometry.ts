/** GeoJSON to the map's Web Mercator, and back. */

import { buffer, type Extent, getCenter } from "ol/extent";
import GeoJSON from "ol/format/GeoJSON";
import type Shape from "ol/geom/Geometry";
import { fromLonLat, toLonLat } from "ol/proj";
import type { Geometry, Point } from "../types";

export const WORLD_M = 2 * Math.PI * 6_378_137;

const format = new GeoJSON();

function mapPaths(geometry: Geometry, change: (path: Point[]) => Point[]): Geometry {
  switch (geometry.type) {
    case "Point":
      return { ...geometry, coordinates: change([geometry.coordinates])[0] ?? [] };
    case "MultiPoint":
    case "LineString":
      return { ...geometry, coordinates: change(geometry.coordinates) };
    case "MultiLineString":
    case "Polygon":
      return { ...geometry, coordinates: geometry.coordinates.map(change) };
    case "MultiPolygon":
      return { ...geometry, coordinates: geometry.coordinates.map((rings) => rings.map(change)) };
    case "GeometryCollection":
      return { ...geometry, geometries: geometry.geometries.map((part) => mapPaths(part, change)) };
  }
}

function unwrap(path: Point[], keepsFullWidth: boolean): Point[] {
  let shift = 0;
  return path.map(([longitude = 0, latitude = 0], index) => {
    const step = longitude - (path[index - 1]?.[0] ?? longitude);
    if (Math.abs(step) > 180 && !(keepsFullWidth && Math.abs(step) === 360)) shift -= 360 * Math.sign(step);
    return [longitude + shift, latitude];
  });
}

/** As on the server, an edge goes the short way round, unless that ruins a ring such as Antarctica's. */
function project(path: Point[]): Point[] {
  const short = unwrap(path, false);
  const start = short[0]?.[0];
  const isRing = path.length > 3 && String(path[0]) === String(path.at(-1));
  const isRuined = isRing && (short.at(-1)?.[0] !== start || short.every(([longitude]) => longitude === start));
  return (isRuined ? unwrap(path, true) : short).map((point) => fromLonLat(point));
}

export function toShape(geometry: Geometry): Shape {
  return format.readGeometry(mapPaths(geometry, project)) as Shape;
}

export function toGeometry(shape: Shape): Geometry {
  const round = (degrees: number): number => Number(degrees.toFixed(7));
  return mapPaths(format.writeGeometryObject(shape) as Geometry, (path) =>
    path.map((point) => toLonLat(point).map(round)),
  );
}

/** Map units to a metre on the ground, at a northing. */
export function stretchAt(northing: number): number {
  return Math.cosh((2 * Math.PI * northing) / WORLD_M);
}

/** The extent of a shape with its buffer. */
export function reach(shape: Shape, metres = 0): Extent {
  return buffer(shape.getExtent(), metres * stretchAt(getCenter(shape.getExtent())[1] ?? 0));
}
