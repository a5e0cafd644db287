"""Requests that change nothing, whose answers go into a manifest."""

import json
from dataclasses import asdict, dataclass

from .web import Request


@dataclass(frozen=True)
class Query:
    name: str
    request: Request
    status: int = 200
    ignored: tuple[str, ...] = ()
    """Fields of the answer that depend on where the server listens."""

    def ask(self, port: int) -> dict[str, object]:
        body = json.loads(self.request.send(port).expect(self.status).body)
        # An error's sentence may be reworded, so only its status is kept.
        kept = {name: value for name, value in body.items() if name not in self.ignored and self.status < 400}
        return {"name": self.name, "request": asdict(self.request), "status": self.status, "json": kept}
