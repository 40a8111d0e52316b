/** Asks for an account or a token: at first, and again when the server stops taking it. */

import type { JSX } from "preact";
import { refusal } from "./api";
import { useAction, useLoaded } from "./hooks";
import { goToProvider, provider } from "./provider";
import { isSigningIn, signIn } from "./session";
import { Failure } from "./widgets";

export function SignIn(): JSX.Element {
  const { data: settings } = useLoaded(provider, []);
  const { run, problem, isBusy } = useAction();
  return (
    <main class="sign-in">
      <form
        onSubmit={(event) => {
          event.preventDefault();
          void signIn(String(new FormData(event.currentTarget).get("token")).trim());
        }}
      >
        <h1>mcx console</h1>
        <Failure text={refusal.value && `You are not signed in, and see no alerts: ${refusal.value}.`} />
        {settings && (
          <button type="button" class="primary" disabled={isBusy} onClick={() => run(() => goToProvider(settings))}>
            Sign in with your account
          </button>
        )}
        <Failure text={problem?.message} />
        <label>
          Token
          <input type="password" name="token" autocomplete="off" required />
        </label>
        <button type="submit" class="primary" disabled={isSigningIn.value}>
          Sign in
        </button>
        <p class="quiet">
          An API token, or your provider's bearer token. An administrator makes one with{" "}
          <code>mcx-admin token create desk --role dispatcher</code>.
        </p>
        <p class="quiet">
          <a href="docs/">API reference</a> · <a href="console/licenses.txt">Licences</a>
        </p>
      </form>
    </main>
  );
}
