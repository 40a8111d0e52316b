/** An incident's report, and its playback on the map. */

import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { get, Problem, send } from "../api";
import { useAction } from "../hooks";
import { playback, type Scene } from "../map/clients";
import type { Position, Report } from "../types";
import { pointAt, reveal } from "../view";
import { Failure } from "../widgets";
import { timeOfDay } from "../words";

const TICK_MS = 100;
const SPEED_UP = 10;
/** By then the browser has loaded or saved the file. */
const FILE_LIFE_MS = 600_000;

/** The report needs the token, so it cannot be a plain link. */
async function openReport(alert: string, format: "html" | "csv" | "json"): Promise<void> {
  const href = URL.createObjectURL(await (await send(`/alerts/${alert}/report?format=${format}`)).blob());
  setTimeout(() => URL.revokeObjectURL(href), FILE_LIFE_MS);
  if (format !== "html")
    Object.assign(document.createElement("a"), { href, download: `incident-${alert}.${format}` }).click();
  else if (!window.open(href)) throw new Problem("The browser has blocked the report's window.", 0);
}

function sceneAt(report: Report, now: number): Scene {
  const positions = new Map<string, Position>();
  // Each user's are in the order of time, so the last one that is set is the latest.
  for (const { time, ...fix } of report.positions) {
    if (Date.parse(time) <= now) positions.set(fix.user, { ...fix, address: "", accuracy_m: null, received_at: time });
  }
  const stood = report.alerts.filter(
    ({ raised_at, ended_at }) => Date.parse(raised_at) <= now && !(ended_at && Date.parse(ended_at) < now),
  );
  return { positions, alerts: stood, now };
}

function Player({ report }: { report: Report }): JSX.Element {
  const times = [
    ...report.positions.map(({ time }) => time),
    ...report.alerts.flatMap((alert) => [alert.raised_at, alert.ended_at ?? alert.raised_at]),
  ].map(Date.parse);
  const [first, last] = [times.reduce((a, b) => Math.min(a, b)), times.reduce((a, b) => Math.max(a, b))];
  const [now, setNow] = useState(Date.parse(report.alerts[0]?.raised_at ?? ""));
  const [isPlaying, setPlaying] = useState(false);
  useEffect(() => {
    playback.value = sceneAt(report, now);
    const timer =
      isPlaying && now < last ? setTimeout(() => setNow(Math.min(last, now + TICK_MS * SPEED_UP)), TICK_MS) : 0;
    if (now >= last) setPlaying(false);
    return () => clearTimeout(timer);
  }, [now, isPlaying]);
  useEffect(() => {
    reveal(...report.positions.map(pointAt));
    return () => {
      playback.value = undefined;
    };
  }, []);
  const toggle = (): void => {
    if (now >= last) setNow(first);
    setPlaying(!isPlaying);
  };
  return (
    <div class="act">
      <label>
        Time: {timeOfDay(now)}
        <input
          type="range"
          min={first}
          max={last}
          step="any"
          value={now}
          onInput={(event) => setNow(event.currentTarget.valueAsNumber)}
        />
      </label>
      <button type="button" onClick={toggle}>
        {isPlaying ? "Pause" : "Play"}
      </button>
    </div>
  );
}

export function IncidentRecord({ alert }: { alert: string }): JSX.Element {
  const { run, problem, isBusy } = useAction();
  const [report, setReport] = useState<Report | undefined>(undefined);
  const togglePlayback = async (): Promise<void> =>
    setReport(report ? undefined : await get<Report>(`/alerts/${alert}/report`));
  const button = (label: string, work: () => Promise<void>): JSX.Element => (
    <button type="button" disabled={isBusy} onClick={() => run(work)}>
      {label}
    </button>
  );
  return (
    <section aria-label="Record">
      <h3 class="section">Record</h3>
      <div class="buttons">
        {button("Report to print", () => openReport(alert, "html"))}
        {button("CSV", () => openReport(alert, "csv"))}
        {button("JSON", () => openReport(alert, "json"))}
        {button(report ? "Back to live" : "Play back", togglePlayback)}
      </div>
      {report && <Player report={report} />}
      <Failure text={problem?.message} />
    </section>
  );
}
