/** Reaches a controller who is not looking at the page: the tab's title, and a sound. */

import { effect, signal } from "@preact/signals";
import { refusal } from "./api";
import { alerts, staleness } from "./feed";
import { count } from "./words";

/** A browser plays sound only after a click, so it starts off. */
export const speaker = signal<AudioContext | null>(null);

function chime(audio: AudioContext): void {
  for (const [index, frequency] of [880, 660, 880, 660].entries()) {
    const [tone, start] = [new OscillatorNode(audio, { frequency }), audio.currentTime + index * 0.25];
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 0.2);
  }
}

export function toggleSound(): void {
  void speaker.value?.close();
  speaker.value = speaker.value ? null : new AudioContext();
  if (speaker.value) chime(speaker.value);
}

export function startAlarm(): void {
  let known = new Set<string>();
  alerts.subscribe((outstanding) => {
    const audio = speaker.peek();
    if (audio && outstanding?.some(({ id }) => !known.has(id))) chime(audio);
    known = new Set(outstanding?.map(({ id }) => id));
  });
  effect(() => {
    const number = alerts.value?.length;
    const parts = [
      refusal.value ? "SIGNED OUT" : staleness.value && "STALE",
      number && count(number, "alert").toUpperCase(),
    ];
    document.title = [...parts.filter(Boolean), "mcx console"].join(" · ");
  });
}
