/** Who is signed in. The token is kept for this tab only, and never stays in the address bar. */

import { signal } from "@preact/signals";
import { explain, get, refusal, token } from "./api";
import type { Actor, Role } from "./types";

const KEY = "mcx-token";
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
    refusal.value = explain(error);
  }
  isSigningIn.value = false;
}

/** Loading the page afresh leaves nothing of the session in memory. */
export function signOut(): void {
  sessionStorage.removeItem(KEY);
  location.reload();
}

/** Signs in with the token of a link, or else with the one that this tab has used. */
export function resume(): void {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  if (linked) history.replaceState(null, "", location.pathname);
  const secret = linked ?? (actor.value ? null : sessionStorage.getItem(KEY));
  if (secret) void signIn(secret);
}
