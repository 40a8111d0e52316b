"""Provisions a file such as ops/demo.json through the generated client alone, and reads it back.

Usage: provision.py API FILE, with the token in MCX_TOKEN and the package mcx_client on the path.
"""

import json
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from mcx_client import AuthenticatedClient, models
from mcx_client.api.areas import evaluate_areas, patch_area
from mcx_client.api.bulk import apply_configuration

# In the order in which they may name each other.
SECTIONS = {
    "location_profiles": ("location_profile", models.LocationProfile),
    "users": ("user", models.User),
    "groups": ("group", models.Group),
    "functional_aliases": ("functional_alias", models.FunctionalAlias),
    "lines": ("line", models.Line),
    "areas": ("area", models.Area),
    "alert_rules": ("alert_rule", models.AlertRule),
}


def provision(client: AuthenticatedClient, configuration: dict[str, Any]) -> None:
    for section, (noun, model) in SECTIONS.items():
        put, listing = (
            import_module(f"mcx_client.api.{section}.{name}") for name in (f"put_{noun}", f"list_{section}")
        )
        for name, fields in configuration[section].items():
            answer = put.sync_detailed(name, client=client, body=model.from_dict(fields))
            assert answer.status_code == 201 and answer.parsed.id == name, answer.content
        assert [item.id for item in listing.sync(client=client).items] == sorted(configuration[section])


def main(api: str, file: str) -> None:
    client = AuthenticatedClient(api, os.environ["MCX_TOKEN"], raise_on_unexpected_status=True)
    configuration = json.loads(Path(file).read_text())
    provision(client, configuration)
    total = sum(map(len, configuration.values()))
    whole = models.Configuration.from_dict(configuration)
    outcome = apply_configuration.sync(client=client, body=whole, dry_run=True, prune=True)
    assert (outcome.changes, outcome.unchanged) == ([], total), outcome

    found = evaluate_areas.sync(client=client, body=models.Question(latitude=50.8875, longitude=4.47, heading_deg=85))
    assert [finding.area for finding in found.matches] == ["landslide", "valley"], found
    refusal = patch_area.sync("valley", client=client, body=models.AreaPatch(group="nowhere"))
    assert isinstance(refusal, models.Problem) and refusal.field == "group", refusal
    print(f"The generated client provisioned {total} resources.")


if __name__ == "__main__":
    main(*sys.argv[1:])
