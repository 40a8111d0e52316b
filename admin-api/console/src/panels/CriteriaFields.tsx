/** The criteria of an area, as fields that `readCriteria` reads. */

import type { JSX } from "preact";
import type { Criteria } from "../types";
import { Choice, Field, Tick } from "../widgets";

const EITHER = { "": "Either", true: "Yes", false: "No" };

export function CriteriaFields({ criteria = {} }: { criteria?: Criteria }): JSX.Element {
  const directions = { "": "Either way", forward: "Forward, as it is drawn", backward: "Backward" };
  return (
    <fieldset>
      <legend>Criteria</legend>
      <div class="pair">
        <Field label="Speed from (km/h)" name="criteria.speed_kmh.min" type="number" value={criteria.speed_kmh?.min} />
        <Field label="Speed to (km/h)" name="criteria.speed_kmh.max" type="number" value={criteria.speed_kmh?.max} />
        <Field
          label="Heading from (°)"
          name="criteria.heading_deg.from"
          type="number"
          value={criteria.heading_deg?.from}
        />
        <Field label="Clockwise to (°)" name="criteria.heading_deg.to" type="number" value={criteria.heading_deg?.to} />
        <Choice label="User in emergency" name="criteria.in_emergency" value={criteria.in_emergency} options={EITHER} />
        <Choice
          label="Group in emergency"
          name="criteria.group_in_emergency"
          value={criteria.group_in_emergency}
          options={EITHER}
        />
      </div>
      <Choice
        label="Direction along a corridor"
        name="criteria.direction"
        value={criteria.direction}
        options={directions}
      />
      <Field
        label="Active aliases, set apart by spaces"
        name="criteria.functional_aliases"
        value={criteria.functional_aliases?.join(" ")}
        hint="sip:driver.*@mcx.example"
      />
      <Tick
        label="An unknown speed or heading fails"
        name="criteria.require_motion"
        checked={criteria.require_motion}
      />
    </fieldset>
  );
}
