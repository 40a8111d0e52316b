/** One kind of data that is read again and again, and knows when it is overdue. */

import { explain, refusal } from "./api";

/** The least time between two reads, however many events ask for one. */
const GAP_MS = 300;
const RETRY_MS = 2000;
/** How far beyond its interval a read may be before its data counts as stale. */
const GRACE_MS = 5000;

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

export class Poller {
  /** When the last good read ended, by `Date.now`. */
  readAt = 0;
  failure = "";
  private dueAt = Number.POSITIVE_INFINITY;
  private isAsked = false;
  private wake = (): void => {};

  constructor(
    private readonly intervalMs: number,
    private readonly read: () => Promise<void>,
  ) {}

  isStale(now: number): boolean {
    return now > this.dueAt + GRACE_MS;
  }

  /** Reads now, or as soon as the read in progress has ended. */
  refresh(): void {
    this.isAsked = true;
    this.wake();
  }

  async run(): Promise<never> {
    this.dueAt = Date.now();
    for (;;) {
      const gap = sleep(GAP_MS);
      this.isAsked = false;
      try {
        if (!refusal.peek()) {
          await this.read();
          this.readAt = Date.now();
          this.dueAt = this.readAt + this.intervalMs;
          this.failure = "";
        }
      } catch (error) {
        this.failure = explain(error);
        this.dueAt = Math.min(this.dueAt, Date.now());
      }
      if (!this.isAsked) {
        await new Promise<void>((resolve) => {
          this.wake = resolve;
          setTimeout(resolve, this.failure ? RETRY_MS : this.intervalMs);
        });
      }
      await gap;
    }
  }
}
