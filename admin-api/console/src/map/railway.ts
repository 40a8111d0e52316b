/** The layers of kilometre marks, and of the chosen train's way ahead. */

import { effect, signal } from "@preact/signals";
import Feature from "ol/Feature";
import type Layer from "ol/layer/Layer";
import VectorLayer from "ol/layer/Vector";
import type OlMap from "ol/Map";
import { toLonLat } from "ol/proj";
import VectorSource from "ol/source/Vector";
import { Circle, Fill, Stroke, Style, Text } from "ol/style";
import { get, query } from "../api";
import { lines } from "../feed";
import type { Geometry, KilometreMark, Page, Position } from "../types";
import { toShape, WORLD_M } from "./geometry";
import { BACKGROUND, FONT } from "./styles";

const WAY = "#e8f06a";
const MARK = "#9fb0c3";

/** The client whose sheet is open. */
export const chosenTrain = signal<{ position: Position; way: Geometry } | undefined>(undefined);

function labelled({ latitude, longitude }: { latitude: number; longitude: number }, style: Style): Feature {
  const feature = new Feature(toShape({ type: "Point", coordinates: [longitude, latitude] }));
  feature.setStyle(style);
  return feature;
}

function label(text: string, color: string, font: string): Text {
  const [fill, stroke] = [new Fill({ color }), new Stroke({ color: BACKGROUND, width: 3 })];
  return new Text({ text, font, offsetY: 16, padding: [4, 10, 4, 10], fill, stroke });
}

function markOf(mark: KilometreMark): Feature {
  const image = new Circle({ radius: 2.5, fill: new Fill({ color: MARK }) });
  // Where there is no room for all, the roundest stay.
  const zIndex = [10, 5, 1, 0.5].filter((step) => mark.km % step === 0).length;
  return labelled(mark, new Style({ image, zIndex, text: label(`km ${mark.km}`, MARK, "11px system-ui") }));
}

async function marksInView(map: OlMap): Promise<KilometreMark[]> {
  const [left = 0, bottom = 0, right = 0, top = 0] = map.getView().calculateExtent();
  if (lines.peek().length === 0 || right - left > WORLD_M / 20) return [];
  const [[west, south], [east, north]] = [toLonLat([left, bottom]), toLonLat([right, top])];
  return (await get<Page<KilometreMark>>(`/kilometre-marks?${query({ west, south, east, north })}`)).items;
}

function markLayer(map: OlMap): Layer {
  const source = new VectorSource();
  let asked = 0;
  const refresh = async (): Promise<void> => {
    const number = ++asked;
    // Marks are only an aid, and the feed shows it when the server is away.
    const marks = await marksInView(map).catch(() => undefined);
    if (!marks || number !== asked) return;
    source.clear(true);
    source.addFeatures(marks.map(markOf));
    source.changed();
  };
  map.on("moveend", refresh);
  lines.subscribe(refresh);
  return new VectorLayer({ source, declutter: "marks" });
}

/** An estimate is a hollow, dashed ring, so that nobody takes it for a fix. */
function wayLayer(): Layer {
  const source = new VectorSource();
  const image = new Circle({ radius: 9, stroke: new Stroke({ color: WAY, width: 2, lineDash: [4, 3] }) });
  effect(() => {
    source.clear();
    if (!chosenTrain.value) return;
    const { position, way } = chosenTrain.value;
    source.addFeature(new Feature(toShape(way)));
    if (position.estimate)
      source.addFeature(labelled(position.estimate, new Style({ image, text: label("estimated", WAY, FONT) })));
  });
  return new VectorLayer({ source, style: new Style({ stroke: new Stroke({ color: WAY, width: 4 }) }) });
}

export function railwayLayers(map: OlMap): Layer[] {
  return [markLayer(map), wayLayer()];
}
