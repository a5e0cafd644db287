"""Points each URL that schemathesis makes up at the test's own upstream, so that no other host is called."""

import os
from typing import Any

import schemathesis

URL_FIELDS = {"target_url", "test_endpoint"}


def before_call(_context: Any, case: Any, _kwargs: Any) -> None:
    if isinstance(case.body, dict):
        for name, value in case.body.items():
            if name.strip().lower() in URL_FIELDS and isinstance(value, str):
                case.body[name] = os.environ["UPSTREAM"]
    case.query = {
        name: value for name, value in (case.query or {}).items() if name.strip().lower() != "target"
    }
    # These name a node, and 503 is the documented answer when there is no such node.
    if case.headers:
        case.headers.pop("x-node-domain", None)
    if case.path.startswith("/node/") and case.path_parameters and len(str(case.path_parameters["id"])) % 2:
        case.path_parameters["id"] = os.environ["NODE_ID"]


schemathesis.hook(before_call)
