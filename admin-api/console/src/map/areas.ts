/** The layers of railway lines and areas. */

import { computed, effect } from "@preact/signals";
import Feature, { type FeatureLike } from "ol/Feature";
import type Shape from "ol/geom/Geometry";
import { fromExtent } from "ol/geom/Polygon";
import type Layer from "ol/layer/Layer";
import VectorLayer from "ol/layer/Vector";
import VectorImageLayer from "ol/layer/VectorImage";
import VectorSource from "ol/source/Vector";
import { Stroke, Style } from "ol/style";
import { areas, holders, lines, positions } from "../feed";
import type { Area, Place } from "../types";
import { panel, pointAt } from "../view";
import { reach, toShape } from "./geometry";
import { areaStyles, labelStyle } from "./styles";

const following = computed(() => [...areas.value.values()].filter((area) => area.follow));
const chosen = computed(() => (panel.value.show === "area" ? panel.value.id : undefined));

/** The map draws only features whose geometry is in view, so that geometry is the box round the buffer. */
function features(area: Area, { geometry }: Place = area): Feature[] {
  if (!geometry) return [];
  const shape = toShape(geometry);
  return [new Feature({ geometry: fromExtent(reach(shape, area.buffer_m)), shape, area })];
}

function followers(): Feature[] {
  return following.value.flatMap((area) => {
    const holding = holders.value.filter((holder) => holder.functional_alias === area.follow?.functional_alias);
    const users = new Set([area.follow?.user, ...holding.map((holder) => holder.user)]);
    const found = [...positions.value.values()].filter((position) => users.has(position.user));
    return found.flatMap((position) => features(area, pointAt(position)));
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
    return areaStyles(feature.get("shape") as Shape, area, resolution, area.id === chosen.peek());
  };
  const rails = [
    new Style({ stroke: new Stroke({ color: "#5a6b80", width: 2 }) }),
    new Style({ stroke: new Stroke({ color: "#5a6b80", width: 7, lineDash: [1.5, 12], lineCap: "butt" }) }),
  ];
  const shapes = [
    new VectorImageLayer({ source: fixed, style, imageRatio: 1.3 }),
    new VectorLayer({ source: live(followers), style }),
  ];
  chosen.subscribe(() => {
    for (const layer of shapes) layer.changed();
  });
  return [
    new VectorLayer({ source: tracks, style: rails }),
    ...shapes,
    new VectorLayer({ source: fixed, style: labelStyle, declutter: true }),
  ];
}
