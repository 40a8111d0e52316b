/** The shape being drawn or edited, which the editor and the map share. */

import { effect, signal } from "@preact/signals";
import Feature from "ol/Feature";
import { MultiPoint, SimpleGeometry } from "ol/geom";
import type Shape from "ol/geom/Geometry";
import { Draw, Modify } from "ol/interaction";
import VectorLayer from "ol/layer/Vector";
import type OlMap from "ol/Map";
import VectorSource from "ol/source/Vector";
import { Circle, Fill, Stroke, Style } from "ol/style";
import type { Area, Geometry } from "../types";
import { toGeometry, toShape } from "./geometry";
import { areaStyles, BACKGROUND } from "./styles";

export type Tool = "Polygon" | "LineString" | "Point";

const MOST_HANDLES = 500;

export const tool = signal<Tool | null>(null);
export const sketch = signal<Geometry | undefined>(undefined);
/** The fields of the form that decide how the sketch looks. */
export const look = signal<Partial<Area>>({});

const handle = new Circle({
  radius: 5,
  fill: new Fill({ color: "#ffffff" }),
  stroke: new Stroke({ color: BACKGROUND, width: 2 }),
});

function handles(shape: Shape): Style[] {
  const flat = shape instanceof SimpleGeometry ? shape.getFlatCoordinates() : [];
  if (flat.length === 0 || flat.length > 2 * MOST_HANDLES) return [];
  return [new Style({ geometry: new MultiPoint(flat, "XY"), image: handle })];
}

export function addSketching(map: OlMap): void {
  const source = new VectorSource();
  const layer = new VectorLayer({
    source,
    renderBuffer: 4000,
    style(feature, resolution): Style[] {
      const shape = feature.getGeometry() as Shape;
      return [...areaStyles(shape, look.peek(), resolution, true), ...handles(shape)];
    },
  });
  const keep = (feature?: Feature): void => {
    const shape = feature?.getGeometry();
    if (shape) sketch.value = toGeometry(shape);
  };
  const modify = new Modify({ source });
  modify.on("modifyend", (event) => keep(event.features.getArray()[0]));
  map.addLayer(layer);
  map.addInteraction(modify);
  look.subscribe(() => layer.changed());
  effect(() => {
    source.clear();
    if (sketch.value && !tool.value) source.addFeature(new Feature(toShape(sketch.value)));
  });
  effect(() => {
    if (!tool.value) return undefined;
    const draw = new Draw({ type: tool.value, stopClick: true });
    draw.on("drawend", (event) => {
      keep(event.feature);
      // Later, so that the second click of a double click does not zoom the map.
      setTimeout(() => {
        tool.value = null;
      });
    });
    const onKey = (event: KeyboardEvent): void => {
      if (event.key === "Escape") tool.value = null;
    };
    map.addInteraction(draw);
    addEventListener("keydown", onKey);
    return () => {
      map.removeInteraction(draw);
      removeEventListener("keydown", onKey);
    };
  });
}
