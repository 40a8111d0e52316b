/** Small parts that several panels share. */

import type { ComponentChildren, JSX } from "preact";
import { useEffect, useId, useRef, useState } from "preact/hooks";
import { get, query } from "./api";
import { useAction, useLoaded } from "./hooks";
import type { Page } from "./types";
import { open } from "./view";

export function Failure({ text }: { text?: string }): JSX.Element | null {
  return text ? (
    <p class="failure" role="alert">
      {text}
    </p>
  ) : null;
}

/** A side panel. It takes the focus when it opens, so that the keyboard follows. */
export function Sheet(props: { title: string; subtitle?: string; children: ComponentChildren }): JSX.Element {
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => heading.current?.focus(), []);
  return (
    <>
      <header class="sheet-head">
        <div>
          <h2 ref={heading} tabIndex={-1}>
            {props.title}
          </h2>
          <p class="quiet">{props.subtitle}</p>
        </div>
        <button type="button" onClick={() => open({ show: "finder" })}>
          Close
        </button>
      </header>
      {props.children}
    </>
  );
}

/** Names and values; one with no value is left out. */
export function Facts({ of }: { of: Record<string, ComponentChildren> }): JSX.Element {
  const given = Object.entries(of).filter(([, value]) => value);
  return <dl>{given.flatMap(([name, value]) => [<dt key={name}>{name}</dt>, <dd key={`${name}:`}>{value}</dd>])}</dl>;
}

/** A list that starts with its first few rows, however long it is. */
export function Some<T>(props: { items: T[]; first: number; row: (item: T) => JSX.Element }): JSX.Element {
  const [most, setMost] = useState(props.first);
  const hidden = props.items.length - most;
  return (
    <>
      <ul class="rows">{props.items.slice(0, most).map(props.row)}</ul>
      {hidden > 0 && (
        <button type="button" class="link more" onClick={() => setMost(most * 5)}>
          Show more ({hidden.toLocaleString("en")} hidden)
        </button>
      )}
    </>
  );
}

interface PeopleProps {
  title: string;
  tone: "miss" | "heard";
  people: { user: string; remark?: string }[];
}

/** A titled list of users. With none, it is left out. */
export function People({ title, tone, people }: PeopleProps): JSX.Element | null {
  if (people.length === 0) return null;
  return (
    <section class="people" aria-label={title}>
      <h4 class={tone}>
        {title} ({people.length.toLocaleString("en")})
      </h4>
      <Some
        items={people}
        first={8}
        row={({ user, remark }) => (
          <li>
            <span>{user}</span>
            <span class="quiet">{remark}</span>
          </li>
        )}
      />
    </section>
  );
}

interface GuardedProps {
  label: string;
  question: string;
  consequence: string;
  keep: string;
  act: () => Promise<void>;
}

/** A button for something that cannot be undone. The harmless answer has the focus. */
export function Guarded({ label, question, consequence, keep, act }: GuardedProps): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  const action = useAction();
  const close = (): void => dialog.current?.close();
  return (
    <>
      <button type="button" class="danger" onClick={() => dialog.current?.showModal()}>
        {label}
      </button>
      <dialog ref={dialog} aria-label={question}>
        <h2>{question}</h2>
        <p>{consequence}</p>
        <Failure text={action.problem?.message} />
        <div class="buttons">
          <button type="button" onClick={close}>
            {keep}
          </button>
          <button
            type="button"
            class="danger"
            disabled={action.isBusy}
            onClick={() => action.run(() => act().then(close))}
          >
            Yes, {label.toLowerCase()}
          </button>
        </div>
      </dialog>
    </>
  );
}

interface FieldProps {
  label: string;
  name: string;
  value?: string | number;
  type?: "text" | "number" | "datetime-local";
  hint?: string;
  required?: boolean;
}

/** Fields keep what is typed themselves, and are read when their form is sent. */
export function Field({ label, name, value, type = "text", hint, required }: FieldProps): JSX.Element {
  const common = { name, defaultValue: String(value ?? ""), placeholder: hint, required, autocomplete: "off" };
  return (
    <label>
      {label}
      <input {...common} {...{ type: type as "text" }} step={type === "text" ? undefined : "any"} />
    </label>
  );
}

/** The id of a resource, with suggestions from the list at `path`. */
export function Reference({ label, name, value, hint, required, path }: FieldProps & { path: string }): JSX.Element {
  const [list, [text, setText]] = [useId(), useState(String(value ?? ""))];
  const { data } = useLoaded(() => get<Page<{ id: string }>>(`${path}?${query({ q: text, limit: 20 })}`), [text]);
  return (
    <label>
      {label}
      <input
        {...{ name, list, required }}
        value={text}
        placeholder={hint}
        autocomplete="off"
        onInput={(event) => setText(event.currentTarget.value)}
      />
      <datalist id={list}>
        {data?.items.map(({ id }) => (
          <option key={id} value={id} />
        ))}
      </datalist>
    </label>
  );
}

interface ChoiceProps {
  label: string;
  name: string;
  value?: string | boolean;
  options: Record<string, string>;
  required?: boolean;
  onChoose?: (value: string) => void;
}

export function Choice({ label, name, value, options, required, onChoose }: ChoiceProps): JSX.Element {
  const [id, [chosen, setChosen]] = [useId(), useState(String(value ?? ""))];
  const choose = (next: string): void => {
    setChosen(next);
    onChoose?.(next);
  };
  return (
    <div class="choice">
      <label for={id}>{label}</label>
      <select {...{ id, name, required }} value={chosen} onInput={(event) => choose(event.currentTarget.value)}>
        {Object.entries(options).map(([key, text]) => (
          <option key={key} value={key}>
            {text}
          </option>
        ))}
      </select>
    </div>
  );
}

export function Tick(props: { label: string; name: string; value?: string; checked?: boolean }): JSX.Element {
  return (
    <label class="tick">
      <input type="checkbox" name={props.name} value={props.value ?? "on"} defaultChecked={props.checked} />
      {props.label}
    </label>
  );
}

export function Search(props: { label: string; value: string; onSearch: (text: string) => void }): JSX.Element {
  return (
    <input
      type="search"
      aria-label={props.label}
      aria-keyshortcuts="/"
      placeholder={props.label}
      value={props.value}
      onInput={(event) => props.onSearch(event.currentTarget.value)}
    />
  );
}
