/** The layers of railway lines and areas. */

import { computed, effect } from "@preact/signals";
import Feature, { type FeatureLike } from "ol/Feature";
import type Shape from "ol/geom/Geometry";
import type Layer from "ol/layer/Layer";
import VectorLayer from "ol/layer/Vector";
import VectorImageLayer from "ol/layer/VectorImage";
import VectorSource from "ol/source/Vector";
import { Stroke, Style } from "ol/style";
import { areas, holders, lines, positions } from "../feed";
import type { Area } from "../types";
import { panel, pointAt } from "../view";
import { toShape } from "./geometry";
import { areaStyles, labelStyle } from "./styles";

const following = computed(() => [...areas.value.values()].filter((area) => area.follow));
const chosen = computed(() => (panel.value.show === "area" ? panel.value.id : undefined));

function followers(): Feature[] {
  return following.value.flatMap((area) => {
    const holding = holders.value.filter((holder) => holder.functional_alias === area.follow?.functional_alias);
    const users = new Set([area.follow?.user, ...holding.map((holder) => holder.user)]);
    const found = [...positions.value.values()].filter((position) => users.has(position.user));
    return found.map((position) => new Feature({ geometry: toShape(pointAt(position)), area }));
  });
}

/** A source that holds whatever `features` gives, as the signals that it reads change. */
function live(features: () => Feature[]): VectorSource {
  const source = new VectorSource();
  effect(() => {
    source.clear(true);
    source.addFeatures(features());
  });
  return source;
}

export function areaLayers(): Layer[] {
  const tracks = live(() => lines.value.map((line) => new Feature(toShape(line.geometry))));
  const fixed = live(() =>
    [...areas.value.values()].flatMap((area) =>
      area.geometry ? new Feature({ geometry: toShape(area.geometry), area }) : [],
    ),
  );
  const style = (feature: FeatureLike, resolution: number): Style[] => {
    const area = feature.get("area") as Area;
    return areaStyles(feature.getGeometry() as Shape, area, resolution, area.id === chosen.peek());
  };
  const rails = [
    new Style({ stroke: new Stroke({ color: "#5a6b80", width: 2 }) }),
    new Style({ stroke: new Stroke({ color: "#5a6b80", width: 7, lineDash: [1.5, 12], lineCap: "butt" }) }),
  ];
  // A circle or a corridor reaches well beyond the geometry by which the map decides what is in view.
  const shapes = [
    new VectorImageLayer({ source: fixed, style, renderBuffer: 4000, imageRatio: 1.3 }),
    new VectorLayer({ source: live(followers), style, renderBuffer: 4000 }),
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
