/** GeoJSON to the map's Web Mercator, and back. */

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

/** As on the server, an edge goes the short way round, unless it is the full width of the map. */
function project(path: Point[]): Point[] {
  let shift = 0;
  return path.map(([longitude = 0, latitude = 0], index) => {
    const step = longitude - (path[index - 1]?.[0] ?? longitude);
    if (Math.abs(step) > 180 && Math.abs(step) < 360) shift -= 360 * Math.sign(step);
    return fromLonLat([longitude + shift, latitude]);
  });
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
