/**
 * Clients and the places of alerts, painted as one picture. The map moves that picture while it is
 * dragged or zoomed, so a frame costs the same with ten clients as with ten thousand.
 */

import { effect, signal } from "@preact/signals";
import type { Extent } from "ol/extent";
import ImageLayer from "ol/layer/Image";
import { fromLonLat } from "ol/proj";
import ImageCanvas from "ol/source/ImageCanvas";
import { serverNow } from "../api";
import { alerts, positions } from "../feed";
import type { Alert, Point, Position } from "../types";
import { panel } from "../view";
import { WORLD_M } from "./geometry";
import { BACKGROUND, FONT } from "./styles";

/** A client that has been silent for this long is drawn grey. */
export const SILENT_MS = 120_000;
const COLOURS = { live: "#6cb6ff", silent: "#7d8a99", alert: "#ff5d5d" };
const MOST_LABELS = 150;

/** What is painted. */
export interface Scene {
  positions: Map<string, Position>;
  alerts: Alert[];
  now: number;
}

/** A moment of the past, which takes the place of the present while it is set. */
export const playback = signal<Scene | undefined>(undefined);

interface Mark {
  key: string;
  position: Position;
  x: number;
  y: number;
}

/** The offset from `centre` to a place, in the nearest copy of the world. */
function offset(place: { longitude: number; latitude: number }, [centreX = 0, centreY = 0]: Point): [number, number] {
  const [x = 0, y = 0] = fromLonLat([place.longitude, place.latitude]);
  return [x - centreX - WORLD_M * Math.round((x - centreX) / WORLD_M), centreY - y];
}

/** The key of the client nearest to a map coordinate, within `reach` map units. */
export function clientAt(coordinate: Point, reach: number): string | undefined {
  let nearest: string | undefined;
  let least = reach;
  for (const [key, position] of positions.peek()) {
    const away = Math.hypot(...offset(position, coordinate));
    if (away < least) [nearest, least] = [key, away];
  }
  return nearest;
}

/** An arrowhead along the heading, or a dot where there is none. */
function trace(pen: CanvasRenderingContext2D, { x, y, position }: Mark, size: number): void {
  pen.beginPath();
  if (position.heading_deg === null) {
    pen.arc(x, y, size * 0.55, 0, 2 * Math.PI);
    return;
  }
  const angle = (position.heading_deg * Math.PI) / 180;
  const [east, south] = [size * Math.sin(angle), -size * Math.cos(angle)];
  pen.moveTo(x + east, y + south);
  pen.lineTo(x - 0.8 * east - 0.7 * south, y - 0.8 * south + 0.7 * east);
  pen.lineTo(x - 0.35 * east, y - 0.35 * south);
  pen.lineTo(x - 0.8 * east + 0.7 * south, y - 0.8 * south - 0.7 * east);
  pen.closePath();
}

function ring(pen: CanvasRenderingContext2D, x: number, y: number, radius: number, colour: string): void {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = `${colour}26`;
  pen.fill();
  Object.assign(pen, { strokeStyle: colour, lineWidth: 2 });
  pen.stroke();
}

/** Writes names under their marks, leaving out those that would cover an earlier one. */
function label(pen: CanvasRenderingContext2D, marks: Mark[], ringed: Set<string>): void {
  Object.assign(pen, { font: FONT, textAlign: "center", lineWidth: 4, strokeStyle: BACKGROUND, fillStyle: "#e4ebf3" });
  const written: { x: number; y: number; half: number }[] = [];
  for (const { key, x, y, position } of marks) {
    const half = pen.measureText(position.user).width / 2 + 3;
    if (written.some((other) => Math.abs(other.y - y) < 15 && Math.abs(other.x - x) < other.half + half)) continue;
    written.push({ x, y, half });
    const baseline = y + (ringed.has(key) ? 33 : 23);
    pen.strokeText(position.user, x, baseline);
    pen.fillText(position.user, x, baseline);
  }
}

function paint(
  pen: CanvasRenderingContext2D,
  [west = 0, south = 0, east = 0, north = 0]: Extent,
  resolution: number,
): void {
  const [width, height] = [(east - west) / resolution, (north - south) / resolution];
  const centre = [(west + east) / 2, (south + north) / 2];
  const pixel = (place: { longitude: number; latitude: number }): { x: number; y: number } => {
    const [x, y] = offset(place, centre);
    return { x: width / 2 + x / resolution, y: height / 2 + y / resolution };
  };
  const shown = panel.peek();
  const chosen = shown.show === "client" ? shown.key : "";
  const scene = playback.peek() ?? { positions: positions.peek(), alerts: alerts.peek() ?? [], now: serverNow() };
  const alerting = new Set(scene.alerts.map((alert) => alert.originator));
  const [ordinary, notable]: [Mark[], Mark[]] = [[], []];
  for (const [key, position] of scene.positions) {
    const { x, y } = pixel(position);
    if (x < -20 || y < -20 || x > width + 20 || y > height + 20) continue;
    (key === chosen || alerting.has(position.user) ? notable : ordinary).push({ key, position, x, y });
  }

  const silentBefore = scene.now - SILENT_MS;
  const draw = (mark: Mark, size: number): void => {
    const state = Date.parse(mark.position.received_at) < silentBefore ? "silent" : "live";
    trace(pen, mark, size);
    if (size > 6) {
      Object.assign(pen, { strokeStyle: BACKGROUND, lineWidth: 3, lineJoin: "round" });
      pen.stroke();
    }
    pen.fillStyle = COLOURS[alerting.has(mark.position.user) ? "alert" : state];
    pen.fill();
  };
  const isSparse = ordinary.length <= MOST_LABELS;
  const size = isSparse ? 11 : ordinary.length < 1500 ? 7 : 4.5;
  // A crowd is dimmed, so that areas and alerts still stand out.
  pen.globalAlpha = size > 6 ? 1 : 0.55;
  for (const mark of ordinary) draw(mark, size);
  pen.globalAlpha = 1;
  for (const { latitude, longitude } of scene.alerts) {
    if (latitude === null || longitude === null) continue;
    const { x, y } = pixel({ latitude, longitude });
    for (const radius of [20, 4]) ring(pen, x, y, radius, COLOURS.alert);
  }
  for (const mark of notable) {
    if (mark.key === chosen) ring(pen, mark.x, mark.y, 19, "#ffffff");
    draw(mark, 13);
  }
  label(
    pen,
    (isSparse ? [...notable, ...ordinary] : notable).slice(0, 2 * MOST_LABELS),
    new Set(notable.map(({ key }) => key)),
  );
}

export function clientLayer(): ImageLayer<ImageCanvas> {
  const canvas = document.createElement("canvas");
  const source = new ImageCanvas({
    ratio: 1.3,
    canvasFunction(extent, resolution, pixelRatio, [width = 0, height = 0]): HTMLCanvasElement {
      Object.assign(canvas, { width, height });
      const pen = canvas.getContext("2d");
      pen?.scale(pixelRatio, pixelRatio);
      if (pen) paint(pen, extent, resolution);
      return canvas;
    },
  });
  effect(() => {
    void [positions.value, alerts.value, panel.value, playback.value];
    source.changed();
  });
  return new ImageLayer({ source });
}
