/** The map: its background, its controls, and what a click on it opens. */

import { effect, signal } from "@preact/signals";
import { ScaleLine, Zoom } from "ol/control";
import { createEmpty, extend, getArea, isEmpty } from "ol/extent";
import { defaults as interactions } from "ol/interaction";
import { Graticule, Tile } from "ol/layer";
import OlMap from "ol/Map";
import type MapBrowserEvent from "ol/MapBrowserEvent";
import { toLonLat } from "ol/proj";
import XYZ from "ol/source/XYZ";
import { Fill, Stroke, Text } from "ol/style";
import View from "ol/View";
import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { get } from "../api";
import { areas, hasMapData, lines, positions } from "../feed";
import { useLoaded } from "../hooks";
import type { Area, BaseMap, Place } from "../types";
import { clickedPlace, open, panel, pointAt, target } from "../view";
import { timeOfDay } from "../words";
import { areaLayers } from "./areas";
import { clientAt, clientLayer, playback } from "./clients";
import { reach, toShape } from "./geometry";
import { railwayLayers } from "./railway";
import { addSketching } from "./sketch";

const tileUrl = signal<string | null>(null);
const tilesFail = signal(false);

function showEverything(): void {
  target.value = [...areas.peek().values(), ...lines.peek(), ...[...positions.peek().values()].map(pointAt)];
}

function fit(map: OlMap, places: Place[]): void {
  const extent = createEmpty();
  for (const { geometry, buffer_m } of places) if (geometry) extend(extent, reach(toShape(geometry), buffer_m));
  if (isEmpty(extent)) return;
  const view = map.getView();
  const maxZoom = getArea(extent) > 0 ? 16 : Math.max(view.getZoom() ?? 0, 13);
  map.updateSize();
  view.fit(extent, { padding: [60, 40, 60, 40], maxZoom });
}

function onClick({ map, coordinate, pixel }: MapBrowserEvent): void {
  const { show } = panel.peek();
  if (show === "raise") clickedPlace.value = toLonLat(coordinate);
  // A stray click must not discard a form.
  if (["editor", "import", "raise"].includes(show) || playback.peek()) return;
  const key = clientAt(coordinate, 16 * (map.getView().getResolution() ?? 1));
  const [smallest] = map
    .getFeaturesAtPixel(pixel, { hitTolerance: 4 })
    .filter((feature) => feature.get("area"))
    .map((feature) => ({ area: feature.get("area") as Area, extent: feature.getGeometry()?.getExtent() ?? [] }))
    .sort((a, b) => getArea(a.extent) - getArea(b.extent));
  if (key) open({ show: "client", key });
  else if (show !== "incident") open(smallest ? { show: "area", id: smallest.area.id } : { show: "finder" });
}

function background(): [Tile, Graticule] {
  const text = (textAlign: CanvasTextAlign, offsetX: number): Text =>
    new Text({ font: "11px system-ui", textAlign, offsetX, offsetY: -8, fill: new Fill({ color: "#7d8a99" }) });
  const degrees = (value: number): string => `${Number(value.toFixed(3))}°`;
  const grid = new Graticule({
    strokeStyle: new Stroke({ color: "#18212c", width: 1 }),
    targetSize: 180,
    intervals: [30, 10, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001],
    showLabels: true,
    lonLabelStyle: text("left", 4),
    latLabelStyle: text("right", -4),
    lonLabelFormatter: degrees,
    latLabelFormatter: degrees,
  });
  const tiles = new Tile({ className: "tiles" });
  effect(() => {
    if (!tileUrl.value) return;
    const source = new XYZ({ url: tileUrl.value, maxZoom: 19 });
    source.on(["tileloaderror", "tileloadend"], (event) => {
      tilesFail.value = event.type === "tileloaderror";
    });
    tiles.setSource(source);
  });
  effect(() => grid.setVisible(!tileUrl.value || tilesFail.value));
  return [tiles, grid];
}

function createMap(element: HTMLElement): void {
  const map = new OlMap({
    target: element,
    controls: [new Zoom(), new ScaleLine()],
    // By default a map that can take the focus ignores the mouse until it has it.
    interactions: interactions({ onFocusOnly: false }),
    layers: [...background(), ...areaLayers()],
    view: new View({ center: [0, 4e6], zoom: 2, maxZoom: 20, enableRotation: false }),
  });
  for (const layer of [...railwayLayers(map), clientLayer()]) map.addLayer(layer);
  addSketching(map);
  map.on("singleclick", onClick);
  // After the frame in which a hidden map is shown again, so that it has its size.
  target.subscribe((places) => requestAnimationFrame(() => fit(map, places)));
  hasMapData.subscribe((has) => has && showEverything());
}

export function MapView(): JSX.Element {
  const element = useRef<HTMLDivElement>(null);
  const { data: base } = useLoaded(() => get<BaseMap>("/base-map"), [], 60_000);
  useEffect(() => {
    if (element.current) createMap(element.current);
  }, []);
  useEffect(() => {
    tileUrl.value = base?.tile_url ?? null;
  }, [base]);
  return (
    <div class="map-frame">
      <div
        ref={element}
        class="map"
        // biome-ignore lint/a11y/noNoninteractiveTabindex: the map takes the arrow keys, + and -.
        tabIndex={0}
        role="application"
        aria-label="Map. Arrow keys pan, plus and minus zoom."
      />
      <button type="button" class="show-all" onClick={showEverything}>
        Show everything
      </button>
      <ul class="legend" aria-label="Legend">
        <li class="client">Client</li>
        <li class="client silent">Silent for 2 min</li>
        <li class="client alerting">Alerting</li>
        <li class="swatch group">Group area</li>
        <li class="swatch emergency-alert">Alert area</li>
        <li class="swatch ad-hoc">Ad hoc area</li>
        <li class="swatch functional-alias">Alias area</li>
      </ul>
      {playback.value && (
        <p class="playback warning">Playback of {timeOfDay(playback.value.now)}. The map is not live.</p>
      )}
      <p class="credit">{tilesFail.value ? "The tile server does not answer" : base?.attribution}</p>
    </div>
  );
}
