/** A lab and its SIP clients, started with the programs in MCX_BIN. */

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

export const PATIENCE_MS = 30_000;
export const run = promisify(execFile);

/** @param {string} name */
export function program(name) {
  assert(process.env.MCX_BIN, "run ops/checks/console, which sets MCX_BIN");
  return join(process.env.MCX_BIN, name);
}

/**
 * Asks `probe` until it gives something.
 * @template T
 * @param {string} what
 * @param {() => T | Promise<T>} probe
 * @returns {Promise<NonNullable<T>>}
 */
export async function until(what, probe, patienceMs = PATIENCE_MS) {
  const deadline = Date.now() + patienceMs;
  for (;;) {
    const found = await probe();
    if (found) return found;
    assert(Date.now() < deadline, `gave up waiting for ${what}`);
    await sleep(100);
  }
}

/**
 * Starts a program, and gathers what it prints.
 * @param {string} name
 * @param {string[]} words
 */
export function background(name, words) {
  const child = spawn(program(name), words, { stdio: ["ignore", "pipe", "inherit"] });
  const ended = new Promise((resolve) => child.on("exit", resolve));
  const handle = { output: "", stop: () => (child.kill("SIGINT") ? ended : undefined) };
  child.stdout.on("data", (chunk) => {
    handle.output += chunk;
  });
  return handle;
}

export class Lab {
  directory = "";
  about = { api: "", token: "", core: "", database_url: "" };
  /** @type {ReturnType<typeof background>[]} */
  clients = [];

  async up() {
    this.directory = await mkdtemp(join(tmpdir(), "mcx-console-"));
    await this.control(["up"]);
    this.about = JSON.parse(await readFile(join(this.directory, "lab.json"), "utf8"));
  }

  async provisionDemo() {
    await this.call(
      "POST",
      "/configuration",
      JSON.parse(await readFile(new URL("../../ops/demo.json", import.meta.url), "utf8")),
    );
  }

  /** An action waits for the node, which has then seen all that came before it. */
  async settle() {
    await this.call("POST", "/users/controller/deaffiliate", { group: "valley" });
  }

  async down() {
    await Promise.all(this.clients.map((client) => client.stop()));
    await this.control(["down"]);
    await rm(this.directory, { recursive: true });
  }

  /**
   * @param {string[]} words
   * @param {Record<string, string>} [env]
   */
  async control(words, env) {
    await run(program("mcx-tools"), ["lab", ...words, "--dir", this.directory], { env: { ...process.env, ...env } });
  }

  /**
   * The body of a call that must succeed.
   * @param {string} method
   * @param {string} path
   * @param {object} [body]
   */
  async call(method, path, body) {
    const headers = { Authorization: `Bearer ${this.about.token}` };
    const response = await fetch(`${this.about.api}/api/v1${path}`, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    assert(response.ok, text);
    return text && JSON.parse(text);
  }

  /** @param {string} user */
  identity(user) {
    const ids = ["--user", `sip:${user}@mcx.example`, "--public-id", `sip:${user}@ims.example`];
    return ["--server", this.about.core, "--register", ...ids];
  }

  /**
   * Runs the reference client to its end.
   * @param {string} user
   * @param {...string} words
   */
  async act(user, ...words) {
    await run(program("mcx-ue"), [...this.identity(user), ...words]);
  }

  /**
   * Leaves the reference client running.
   * @param {string} user
   * @param {...string} words
   */
  switchOn(user, ...words) {
    const client = background("mcx-ue", [...this.identity(user), ...words]);
    this.clients.push(client);
    return client;
  }
}
