/** Signing in at an OpenID Connect provider, by the code flow with PKCE (RFC 7636). */

import { Problem, query, randomText } from "./api";

const ATTEMPT_KEY = "mcx-sign-in";
const PATIENCE_MS = 10_000;

export interface Provider {
  issuer: string;
  client_id: string;
  scope: string;
}

export interface Tokens {
  access_token: string;
  refresh_token?: string;
  expires_in?: number;
}

async function ask<T>(url: string, init: RequestInit = {}): Promise<T> {
  const response = await fetch(url, { ...init, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Problem("the identity provider cannot be reached, or does not allow this page's origin", 0);
  });
  const body = await response.json().catch(() => ({}));
  if (response.ok) return body;
  throw new Problem(
    `the identity provider answered ${body.error_description ?? body.error ?? response.status}`,
    response.status,
  );
}

/** Undefined where the server has none. */
export async function provider(): Promise<Provider | undefined> {
  const settings = await (await fetch("console/sign-in.json")).json();
  return settings.issuer ? settings : undefined;
}

function discover({ issuer }: Provider): Promise<{ authorization_endpoint: string; token_endpoint: string }> {
  return ask(`${issuer.replace(/\/$/, "")}/.well-known/openid-configuration`);
}

function ownAddress(): string {
  return location.origin + location.pathname;
}

export async function goToProvider(settings: Provider): Promise<void> {
  if (!isSecureContext) throw new Problem("signing in at a provider needs HTTPS", 0);
  const attempt = { state: randomText(), verifier: randomText() };
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(attempt.verifier));
  const challenge = btoa(String.fromCharCode(...new Uint8Array(digest)))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");
  const address = new URL((await discover(settings)).authorization_endpoint);
  const parameters = {
    response_type: "code",
    client_id: settings.client_id,
    scope: settings.scope,
    redirect_uri: ownAddress(),
    state: attempt.state,
    code_challenge: challenge,
    code_challenge_method: "S256",
  };
  for (const [name, value] of Object.entries(parameters)) address.searchParams.set(name, value);
  sessionStorage.setItem(ATTEMPT_KEY, JSON.stringify(attempt));
  location.assign(address);
}

async function exchange(grant: Record<string, string>): Promise<Tokens> {
  const settings = await provider();
  if (!settings) throw new Problem("the server has no identity provider", 0);
  const body = new URLSearchParams(query({ ...grant, client_id: settings.client_id }));
  return ask((await discover(settings)).token_endpoint, { method: "POST", body });
}

/** Takes the query with which the provider has sent the browser back. */
export async function redeem(answer: URLSearchParams): Promise<Tokens> {
  const attempt = JSON.parse(sessionStorage.getItem(ATTEMPT_KEY) ?? "{}");
  sessionStorage.removeItem(ATTEMPT_KEY);
  if (answer.get("state") !== attempt.state) throw new Problem("this sign-in was not started in this tab", 0);
  const code = answer.get("code");
  if (!code)
    throw new Problem(`the identity provider answered ${answer.get("error_description") ?? answer.get("error")}`, 0);
  return exchange({
    grant_type: "authorization_code",
    code,
    redirect_uri: ownAddress(),
    code_verifier: attempt.verifier,
  });
}

export function renew(refresh_token: string): Promise<Tokens> {
  return exchange({ grant_type: "refresh_token", refresh_token });
}
