"""Tollmesh under measurement, and single calls to it."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from pathlib import Path
from typing import Any

from .lab import Lab, Server, check, free_port, wait_until
from .load import Load
from .payments import NETWORK, PAY_TO, payments
from .peers import Upstream

BALANCE_USD = 1000
REQUESTS_PER_USD = 1_000_000

# The defaults, but for a loopback upstream and a rate and a price that let one caller go flat out.
# The rate limit is still on, so its cost is in the figures.
SETTINGS: dict[str, object] = {
    "upstream.allow_loopback": True,
    "limits.requests_per_second": 10_000_000,
    "payments.request_price": f"{1 / REQUESTS_PER_USD:f}",
    "payments.evm.network": NETWORK,
    "payments.evm.pay_to": PAY_TO,
    "payments.evm.settle": "sandbox",
}


@dataclass(frozen=True)
class Answer:
    status: int
    headers: HTTPMessage
    text: str

    def json(self) -> Any:
        check(self.status == 200, f"expected 200, not {self.status}: {self.text}")
        return json.loads(self.text)

    def challenge(self) -> str:
        check(self.status == 402, f"expected 402, not {self.status}: {self.text}")
        return str(self.headers["payment-required"])


def call(server: Server, route: str, body: str = "", headers: Mapping[str, str] | None = None) -> Answer:
    """`route` is a method and a path."""
    method, path = route.split()
    with closing(HTTPConnection("127.0.0.1", server.port, timeout=300)) as connection:
        connection.request(method, path, body, {"content-type": "application/json", **(headers or {})})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read().decode())


def start_node(
    lab: Lab, settings: Mapping[str, object] | None = None, program: str | Path = "tollmesh-node"
) -> Server:
    """`program` is a name in the folder that is measured, or an absolute path."""
    port = free_port()
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in {**SETTINGS, **(settings or {})}.items()]
    config = lab.write(f"node-{port}.toml", "".join(lines))
    places = ["--listen", f"127.0.0.1:{port}", "--data-dir", str(lab.folder / f"data-{port}")]
    return lab.serve([lab.options.bin_dir / program, "run", "--config", config, *places], port)


def fetch_body(upstream: Upstream, path: str) -> str:
    return json.dumps({"target_url": upstream.server.url + path})


def write_body(upstream: Upstream, key: str) -> str:
    request = {"target_url": upstream.server.url + "/orders", "method": "POST", "body": "order"}
    return json.dumps({**request, "headers": {"x-idempotency-key": key}})


def proxied(upstream: Upstream) -> str:
    """What Tollmesh answers when it has fetched from `upstream`."""
    return f'{{"status":200,"statusText":"OK","data":{upstream.body}}}'


def until_idle(server: Server) -> None:
    wait_until("no run is open", lambda: call(server, "GET /stats").json()["pending_requests"] == 0)


def buy_balance(server: Server) -> dict[str, str]:
    """The header that spends it."""
    route = f"POST /balance?usd={BALANCE_USD}"
    payment = next(payments(call(server, route).challenge()))
    key = call(server, route, headers={"payment-signature": payment}).json()["key"]
    return {"authorization": f"Bearer {key}"}


class Prepaid:
    """A gateway with an upstream of its own, and a balance there."""

    def __init__(
        self,
        lab: Lab,
        settings: Mapping[str, object] | None = None,
        reply_size: int = 1024,
        program: str | Path = "tollmesh-node",
        tls: Path | None = None,
    ) -> None:
        """With `tls`, the upstream speaks https under that certificate."""
        self.upstream = Upstream(lab, reply_size, tls)
        trust = {"upstream.ca_file": str(tls)} if tls else {}
        self.server = start_node(lab, {**trust, **(settings or {})}, program)
        self.headers = buy_balance(self.server)

    def misses(self, **headers: str) -> Load:
        """Requests that were never made before."""
        body = fetch_body(self.upstream, "/prices?n={n}")
        return Load(self.server, "POST /proxy", proxied(self.upstream), body, {**self.headers, **headers})

    def writes(self) -> Load:
        """Writes that were never made before, each under an idempotency key of its own."""
        body = write_body(self.upstream, "{n}")
        return Load(self.server, "POST /proxy", proxied(self.upstream), body, self.headers)

    def stored(self) -> int:
        return int(call(self.server, "GET /stats").json()["cache_size"])

    def check_debits(self) -> None:
        """The balance has paid for exactly the calls that the upstream counted."""
        left = call(self.server, "GET /balance", headers=self.headers).json()["balance_usd"]
        debits, calls = round((BALANCE_USD - left) * REQUESTS_PER_USD), self.upstream.count()
        check(debits == calls, f"the balance paid for {debits} requests, and the upstream saw {calls}")
