/** Who is signed in. The token is kept for this tab only, and never stays in the address bar. */

import { signal } from "@preact/signals";
import { explain, get, refusal, token } from "./api";
import { redeem, renew, type Tokens } from "./provider";
import type { Actor, Role } from "./types";

const KEY = "mcx-token";
const REFRESH_KEY = "mcx-refresh-token";
/** A provider's token is renewed after this share of its life, and a renewal that fails is tried again so much later. */
const RENEW_AFTER = 0.5;
const RETRY_MS = 10_000;
const ROLES: Role[] = ["viewer", "dispatcher", "admin"];

export const actor = signal<Actor | null>(null);
export const isSigningIn = signal(false);

export function may(role: Role): boolean {
  return actor.value !== null && ROLES.indexOf(actor.value.role) >= ROLES.indexOf(role);
}

export async function signIn(secret: string): Promise<void> {
  token.value = secret;
  isSigningIn.value = true;
  try {
    actor.value = await get<Actor>("/me");
    refusal.value = "";
    sessionStorage.setItem(KEY, secret);
  } catch (error) {
    // A renewal while the server is away signs nobody out.
    if (!actor.value || refusal.value) refusal.value = explain(error);
  }
  isSigningIn.value = false;
}

/** Signs in with a provider's token, and keeps renewing it if the provider allows that. */
async function keepSignedIn({ access_token, refresh_token, expires_in = 60 }: Tokens): Promise<void> {
  if (refresh_token) sessionStorage.setItem(REFRESH_KEY, refresh_token);
  await signIn(access_token);
  setTimeout(renewToken, Math.min(expires_in, 3600) * 1000 * RENEW_AFTER);
}

function renewToken(): void {
  const refreshToken = sessionStorage.getItem(REFRESH_KEY);
  // If it keeps failing, the old token expires, and the console says so.
  if (refreshToken) renew(refreshToken).then(keepSignedIn, () => setTimeout(renewToken, RETRY_MS));
}

/** Loading the page afresh leaves nothing of the session in memory. */
export function signOut(): void {
  sessionStorage.clear();
  location.reload();
}

/** Signs in with the token of a link, or else with the one that this tab has used. */
export function resume(): void {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  if (linked) history.replaceState(null, "", location.pathname);
  const secret = linked ?? (actor.value ? null : sessionStorage.getItem(KEY));
  if (linked) sessionStorage.removeItem(REFRESH_KEY);
  if (secret) void signIn(secret);
}

/** Call once, when the page has loaded. */
export function start(): void {
  const answer = new URLSearchParams(location.search);
  if (!answer.has("state")) {
    resume();
    renewToken();
    return;
  }
  history.replaceState(null, "", location.pathname);
  isSigningIn.value = true;
  redeem(answer).then(keepSignedIn, (error) => {
    [refusal.value, isSigningIn.value] = [explain(error), false];
  });
}
