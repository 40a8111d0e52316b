import "ol/ol.css";
import "./style.css";
import { type JSX, render } from "preact";
import { refusal } from "./api";
import { Desk } from "./Desk";
import { SignIn } from "./SignIn";
import { actor, isSigningIn, resume, start } from "./session";

/** The desk stays, hidden, when its token expires, so that a half-drawn area is not lost. */
function Console(): JSX.Element {
  const isRefused = refusal.value !== "";
  return (
    <>
      {actor.value && <Desk hidden={isRefused} />}
      {(isRefused || !(actor.value || isSigningIn.value)) && <SignIn />}
    </>
  );
}

start();
addEventListener("hashchange", resume);
render(<Console />, document.getElementById("console") ?? document.body);
