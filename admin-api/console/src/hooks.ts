/** Reading and acting from a component, with the failure kept for it to show. */

import { useEffect, useState } from "preact/hooks";
import { explain, Problem } from "./api";

export interface Loaded<T> {
  data?: T;
  failure?: string;
}

/** Reads whenever `inputs` change, and again every `everyMs`. The last answer stays until the next. */
export function useLoaded<T>(read: () => Promise<T>, inputs: unknown[], everyMs?: number): Loaded<T> {
  const [state, setState] = useState<Loaded<T>>({});
  useEffect(() => {
    let isCurrent = true;
    let timer = 0;
    const load = async (): Promise<void> => {
      const next = await read().then(
        (data) => ({ data, failure: undefined }),
        (error) => ({ failure: explain(error) }),
      );
      if (!isCurrent) return;
      setState((before) => ({ ...before, ...next }));
      if (everyMs) timer = setTimeout(load, everyMs);
    };
    void load();
    return () => {
      isCurrent = false;
      clearTimeout(timer);
    };
  }, inputs);
  return state;
}

export interface Action {
  isBusy: boolean;
  problem?: Problem;
  run: (work: () => Promise<void>) => Promise<void>;
}

export function useAction(): Action {
  const [state, setState] = useState<Omit<Action, "run">>({ isBusy: false });
  const run = async (work: () => Promise<void>): Promise<void> => {
    setState({ isBusy: true });
    try {
      await work();
      setState({ isBusy: false });
    } catch (error) {
      setState({ isBusy: false, problem: error instanceof Problem ? error : new Problem(explain(error), 0) });
    }
  };
  return { ...state, run };
}
