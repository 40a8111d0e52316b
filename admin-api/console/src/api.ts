/** Calls to the public API, with the session's token. */

import { signal } from "@preact/signals";
import type { CloudEvent, Page } from "./types";

const READ_PATIENCE_MS = 30_000;

export const token = signal("");
/** Why the API last refused the token. */
export const refusal = signal("");

let clockOffsetMs = 0;

/** The server's time, since a desk's own clock may be wrong. */
export function serverNow(): number {
  return Date.now() + clockOffsetMs;
}

export class Problem extends Error {
  constructor(
    message: string,
    readonly status: number,
    readonly field?: string,
  ) {
    super(message);
  }
}

export function explain(error: unknown): string {
  return error instanceof Problem ? error.message : "the server cannot be reached";
}

export async function send(
  path: string,
  init: RequestInit & { headers?: Record<string, string> } = {},
): Promise<Response> {
  const bearer = token.peek();
  const response = await fetch(`api/v1${path}`, {
    signal: init.method ? null : AbortSignal.timeout(READ_PATIENCE_MS),
    ...init,
    headers: { Authorization: `Bearer ${bearer}`, ...init.headers },
  });
  // The header has whole seconds, so a small difference is no evidence.
  const offset = Date.parse(response.headers.get("Date") ?? "") - Date.now();
  clockOffsetMs = Math.abs(offset) > 3000 ? offset : 0;
  if (response.ok) return response;
  const body: { detail?: string; field?: string } = await response.json().catch(() => ({}));
  const problem = new Problem(body.detail ?? `the server answered ${response.status}`, response.status, body.field);
  if (response.status === 401 && bearer === token.peek()) refusal.value = problem.message;
  throw problem;
}

export function query(parameters: Record<string, string | number | boolean | undefined>): string {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined && value !== "");
  return new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
}

export async function get<T>(path: string): Promise<T> {
  return (await send(path)).json();
}

export function write(method: string, path: string, body: object = {}, headers = {}): Promise<Response> {
  return send(path, {
    method,
    body: JSON.stringify(body),
    headers: { "Content-Type": "application/json", ...headers },
  });
}

/** Every item of a list. */
export async function all<T>(path: string, filters: Record<string, string | undefined> = {}): Promise<T[]> {
  let items: T[] = [];
  let cursor: string | undefined;
  do {
    const page = await get<Page<T>>(`${path}?${query({ ...filters, limit: 5000, cursor })}`);
    items = items.concat(page.items);
    cursor = page.next ?? undefined;
  } while (cursor);
  return items;
}

/** The newest events that these filters pick. */
export async function newestEvents(filters: Record<string, string | undefined>): Promise<CloudEvent[]> {
  const { items } = await get<Page<CloudEvent>>(`/events?${query({ ...filters, order: "newest", limit: 100 })}`);
  return items.filter(({ type }) => type !== "mcx.log.interrupted");
}

export function randomText(): string {
  return [...crypto.getRandomValues(new Uint8Array(32))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** Hands over each event of these types, until the stream ends. */
export async function follow(types: string, onOpen: () => void, onEvent: (event: CloudEvent) => void): Promise<void> {
  // The server writes at least every 5 s, so a longer silence is a dead connection.
  const silence = new AbortController();
  const watch = (): number => setTimeout(() => silence.abort(), 15_000);
  let timer = watch();
  const response = await send(`/events/stream?${query({ type: types })}`, { signal: silence.signal });
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  onOpen();
  let rest = "";
  for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
    clearTimeout(timer);
    timer = watch();
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) onEvent(JSON.parse(line.slice(5)));
  }
}
