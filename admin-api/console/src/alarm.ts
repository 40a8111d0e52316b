/** Reaches a controller who is not looking at the page: the tab's title, and a sound. */

import { effect, signal } from "@preact/signals";
import { refusal } from "./api";
import { alerts, staleness } from "./feed";
import { needsAttention, unseenRefusals } from "./incidents";
import { count } from "./words";

const REPEAT_MS = 3000;

/** It is on after each page load, so that nobody takes over a desk that is silent. */
export const isSoundOn = signal(true);
/** A browser plays sound only once the page has had a click or a key. */
export const isSoundBlocked = signal(false);

function chime(audio: AudioContext): void {
  for (const [index, frequency] of [880, 660, 880, 660].entries()) {
    const [tone, start] = [new OscillatorNode(audio, { frequency }), audio.currentTime + index * 0.25];
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 0.2);
  }
}

function startSound(): void {
  const audio = new AudioContext();
  const noteState = (): void => {
    isSoundBlocked.value = audio.state !== "running";
  };
  noteState();
  audio.addEventListener("statechange", noteState);
  for (const gesture of ["click", "keyup"]) addEventListener(gesture, () => void audio.resume());
  effect(() => {
    if (!isSoundOn.value || isSoundBlocked.value || !(needsAttention.value || refusal.value)) return;
    chime(audio);
    const timer = setInterval(() => chime(audio), REPEAT_MS);
    return () => clearInterval(timer);
  });
}

export function startAlarm(): void {
  startSound();
  effect(() => {
    const [number, refused] = [alerts.value?.length, unseenRefusals.value.length];
    const parts = [
      refusal.value ? "SIGNED OUT" : staleness.value && "STALE",
      number && count(number, "alert").toUpperCase(),
      refused && `${refused} REFUSED`,
    ];
    document.title = [...parts.filter(Boolean), "mcx console"].join(" · ");
  });
}
