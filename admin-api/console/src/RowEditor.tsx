/** Makes, edits and deletes a user, a group or an alias. Fields that the form lacks keep their values. */

import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { Problem, send, write } from "./api";
import { useAction, useLoaded } from "./hooks";
import { pointOut } from "./panels/areaForm";
import { announce } from "./view";
import { Failure, Field, Guarded, Tick } from "./widgets";

type Row = Record<string, unknown>;
/** A list is the values to tick. */
type Kind = "text" | "required" | "number" | "flag" | "ids" | string[];
export type Fields = Record<string, [label: string, kind: Kind]>;

const SERVICES: Fields = { services: ["Services", ["mcptt", "mcdata", "mcvideo"]] };
const PERMISSIONS = [
  "report-location",
  "activate-emergency-alert",
  "cancel-emergency-alert",
  "cancel-emergency-alert-any-user",
  "cancel-group-emergency",
  "cancel-imminent-peril",
  "activate-adhoc-group-emergency-alert",
  "cancel-adhoc-group-emergency-alert",
  "cancel-adhoc-group-emergency-alert-any-user",
  "receive-adhoc-group-emergency-alert-participants",
  "request-affiliated-groups",
  "request-to-affiliate-other-users",
  "recommend-to-affiliate-other-users",
  "takeover-functional-alias-other-user",
  "query-functional-alias-other-user",
  "activate-functional-alias-other-user",
  "functional-alias-binding-with-group",
  "request-location",
];

export const USER_FIELDS: Fields = {
  mc_id: ["MC ID", "required"],
  mcdata_id: ["MCData ID, if another", "text"],
  mcvideo_id: ["MCVideo ID, if another", "text"],
  public_id: ["Public identity", "text"],
  organization: ["Organization", "text"],
  ...SERVICES,
  permissions: ["Permissions", PERMISSIONS],
};
export const GROUP_FIELDS: Fields = {
  group_id: ["URI", "required"],
  members: ["Members", "ids"],
  open: ["Everybody is a member", "flag"],
  emergency_alerts: ["Allows emergency alerts", "flag"],
  disabled: ["Disabled: takes no new alerts", "flag"],
  ...SERVICES,
};
export const ALIAS_FIELDS: Fields = {
  uri: ["URI", "required"],
  users: ["Open to", "ids"],
  max_activations: ["Most holders", "number"],
  allow_takeover: ["Allows takeover", "flag"],
  ...SERVICES,
};

function Control({
  name,
  label,
  kind,
  value,
}: {
  name: string;
  label: string;
  kind: Kind;
  value: unknown;
}): JSX.Element {
  const listed: string[] = Array.isArray(value) ? value : [];
  if (kind === "flag") return <Tick label={label} name={name} checked={value === true} />;
  if (kind === "ids") {
    return (
      <label>
        {label}
        <textarea name={name} rows={5} placeholder="Users' ids, one a line" defaultValue={listed.join("\n")} />
      </label>
    );
  }
  if (typeof kind === "string") {
    return (
      <Field
        {...{ label, name }}
        value={String(value ?? "")}
        type={kind === "number" ? kind : "text"}
        required={kind === "required"}
      />
    );
  }
  return (
    <fieldset>
      <legend>{label}</legend>
      {[...new Set([...kind, ...listed])].map((one) => (
        <Tick key={one} label={one} name={name} value={one} checked={listed.includes(one)} />
      ))}
    </fieldset>
  );
}

function valueIn(data: FormData, name: string, kind: Kind): unknown {
  const text = String(data.get(name) ?? "").trim();
  if (Array.isArray(kind)) return data.getAll(name);
  if (kind === "flag") return data.has(name);
  if (kind === "ids") return text.split(/[\s,]+/).filter(Boolean);
  if (text === "") return undefined;
  return kind === "number" ? Number(text) : text;
}

interface RowEditorProps {
  path: string;
  fields: Fields;
  /** Empty for a new one. */
  id: string;
  onClose: () => void;
}

async function load(path: string, id: string): Promise<{ row: Row; condition: Record<string, string> }> {
  if (!id) return { row: { services: SERVICES.services?.[1] }, condition: { "If-None-Match": "*" } };
  const response = await send(`${path}/${id}`);
  return { row: await response.json(), condition: { "If-Match": response.headers.get("ETag") ?? "*" } };
}

export function RowEditor({ path, fields, id, onClose }: RowEditorProps): JSX.Element {
  const [dialog, form] = [useRef<HTMLDialogElement>(null), useRef<HTMLFormElement>(null)];
  const { data: original, failure } = useLoaded(() => load(path, id), [path, id]);
  const { run, problem, isBusy } = useAction();
  useEffect(() => dialog.current?.showModal(), []);
  useEffect(() => {
    if (form.current) pointOut(form.current, problem?.field);
  }, [problem]);
  const save = async (data: FormData): Promise<void> => {
    const name = id || String(data.get("id")).trim();
    const values = Object.entries(fields).map(([field, [, kind]]) => [field, valueIn(data, field, kind)]);
    const body = { ...original?.row, ...Object.fromEntries(values) };
    const response = await write("PUT", `${path}/${encodeURIComponent(name)}`, body, original?.condition).catch(
      (error) => {
        if (!(error instanceof Problem && error.status === 412)) throw error;
        throw new Problem(
          id ? "Somebody else has changed it. Close it, and edit it again." : `${name} exists already.`,
          412,
        );
      },
    );
    const { warnings = [] }: { warnings?: string[] } = await response.json();
    announce([`${name} is saved.`, ...warnings].join(" Warning: "));
    onClose();
  };
  const remove = (): Promise<void> =>
    send(`${path}/${id}`, { method: "DELETE", headers: original?.condition }).then(onClose);
  return (
    <dialog ref={dialog} class="editor" aria-label={id ? `Edit ${id}` : "New"} onClose={onClose}>
      <h2>{id || "New"}</h2>
      <Failure text={failure} />
      {original && (
        <form
          ref={form}
          onSubmit={(event) => {
            event.preventDefault();
            const data = new FormData(event.currentTarget);
            void run(() => save(data));
          }}
        >
          {!id && <Field label="Id" name="id" required />}
          {Object.entries(fields).map(([name, [label, kind]]) => (
            <Control key={name} {...{ name, label, kind }} value={original.row[name]} />
          ))}
          <Failure text={problem?.message} />
          <div class="buttons">
            {id && (
              <Guarded
                label="Delete"
                question={`Delete ${id}?`}
                consequence="It cannot be undone."
                keep="Keep it"
                act={remove}
              />
            )}
            <button type="button" onClick={onClose}>
              Close
            </button>
            <button type="submit" disabled={isBusy}>
              Save
            </button>
          </div>
        </form>
      )}
    </dialog>
  );
}
