"""What schemathesis must know about mcx-admin beyond its OpenAPI document."""

import re

import schemathesis
from schemathesis import Case, CheckContext, GenerationMode, HookContext, Response

SHAPE = re.compile(r"there is no such field|invalid type|invalid length|unknown variant|a JSON object is expected")


@schemathesis.check
def valid_shapes_are_understood(ctx: CheckContext, response: Response, case: Case) -> None:
    """A body that fits the schema may be refused for its meaning, but never for its shape."""
    is_valid = case.meta is not None and case.meta.generation.mode == GenerationMode.POSITIVE
    if is_valid and response.status_code == 422:
        problem = response.json()
        # The schema of a patch leaves these two open, because it may change their type.
        is_open = case.method == "PATCH" and problem.get("field", "").startswith(("geometry", "follow"))
        assert is_open or not SHAPE.search(problem["detail"]), problem["detail"]


@schemathesis.hook
def before_call(ctx: HookContext, case: Case, kwargs: dict[str, object]) -> None:
    """The run learns the id of its own token from the list, and must not revoke it."""
    if case.path.endswith("/tokens/{id}") and case.path_parameters.get("id") == "lab":
        case.path_parameters["id"] = "oss"
