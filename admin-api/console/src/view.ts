/** What the controller is looking at. */

import { signal } from "@preact/signals";
import type { Place, Point } from "./types";

export type Tab = "Map" | "History" | "Users" | "Groups" | "Aliases" | "Areas";

export type Panel =
  | { show: "finder" | "import" | "raise" }
  | { show: "incident"; alert: string }
  | { show: "client"; key: string }
  | { show: "area"; id: string }
  | { show: "editor"; id?: string };

export const tab = signal<Tab>("Map");
export const panel = signal<Panel>({ show: "finder" });
/** What the map is asked to bring into view. */
export const target = signal<Place[]>([]);
/** The longitude and latitude of the last click on the map while an alert is being prepared. */
export const clickedPlace = signal<Point | undefined>(undefined);
export const notice = signal("");

export function open(next: Panel, ...places: (Place | undefined)[]): void {
  panel.value = next;
  reveal(...places);
}

export function reveal(...places: (Place | undefined)[]): void {
  tab.value = "Map";
  target.value = places.filter((place) => place !== undefined);
}

export function pointAt({ longitude, latitude }: { longitude: number; latitude: number }): Place {
  return { geometry: { type: "Point", coordinates: [longitude, latitude] } };
}

const READING_MS_PER_CHARACTER = 100;
let noticeTimer = 0;

export function announce(text: string): void {
  notice.value = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(
    () => {
      notice.value = "";
    },
    Math.max(6000, READING_MS_PER_CHARACTER * text.length),
  );
}
