/** The layers of railway lines and areas. */

import { computed, effect, signal } from "@preact/signals";
import Feature, { type FeatureLike } from "ol/Feature";
import type Shape from "ol/geom/Geometry";
import { fromExtent } from "ol/geom/Polygon";
import type Layer from "ol/layer/Layer";
import VectorLayer from "ol/layer/Vector";
import VectorImageLayer from "ol/layer/VectorImage";
import VectorSource from "ol/source/Vector";
import { Stroke, Style } from "ol/style";
import { areas, followed, lines } from "../feed";
import type { Area, Followed, Place } from "../types";
import { panel, pointAt } from "../view";
import { reach, toShape } from "./geometry";
import { areaStyles, labelStyle, markedStale, markedUnsaved } from "./styles";

/** The areas of a file that has been checked, and not yet imported. */
export const previewed = signal<Area[]>([]);

const chosen = computed(() => (panel.value.show === "area" ? panel.value.id : undefined));

/** The map draws only features whose geometry is in view, so that geometry is the box round the buffer. */
function features(area: Area, { geometry }: Place = area): Feature[] {
  if (!geometry) return [];
  const shape = toShape(geometry);
  return [new Feature({ geometry: fromExtent(reach(shape, area.buffer_m)), shape, area })];
}

function followers(): Feature[] {
  return followed.value.flatMap((target) => {
    const area = areas.value.get(target.area);
    if (!area || target.state === "lapsed") return [];
    const circles = features(area, pointAt(target));
    if (target.state === "stale") for (const circle of circles) circle.set("silent", target);
    return circles;
  });
}

/** A source that holds whatever `read` gives, as the signals that it reads change. */
function live(read: () => Feature[]): VectorSource {
  const source = new VectorSource();
  effect(() => {
    source.clear(true);
    source.addFeatures(read());
  });
  return source;
}

export function areaLayers(): Layer[] {
  const tracks = live(() => lines.value.map((line) => new Feature(toShape(line.geometry))));
  const fixed = live(() => [...areas.value.values()].flatMap((area) => features(area)));
  const style = (feature: FeatureLike, resolution: number): Style[] => {
    const area = feature.get("area") as Area;
    const styles = areaStyles(feature.get("shape") as Shape, area, resolution, area.id === chosen.peek());
    const silent = feature.get("silent") as Followed | undefined;
    return silent ? markedStale(styles, area, silent) : styles;
  };
  const rails = [
    new Style({ stroke: new Stroke({ color: "#5a6b80", width: 2 }) }),
    new Style({ stroke: new Stroke({ color: "#5a6b80", width: 7, lineDash: [1.5, 12], lineCap: "butt" }) }),
  ];
  const fixedLayer = new VectorImageLayer({ source: fixed, style, imageRatio: 1.3 });
  const followingLayer = new VectorLayer({ source: live(followers), style });
  const previewLayer = new VectorImageLayer({
    source: live(() => previewed.value.flatMap((area) => features(area))),
    style: (feature, resolution): Style[] => markedUnsaved(style(feature, resolution)),
  });
  chosen.subscribe(() => {
    for (const layer of [fixedLayer, followingLayer]) layer.changed();
  });
  return [
    new VectorLayer({ source: tracks, style: rails }),
    fixedLayer,
    new VectorLayer({ source: fixed, style: labelStyle, declutter: true }),
    previewLayer,
    // Last, so that no name covers the word that an area is stale.
    followingLayer,
  ];
}
