"""A coordinator whose journal is being filled, and the notes from which its manifest is made."""

import base64
import csv
import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from benchmarks.lab import check

from .answers import Query
from .wallet import Wallet, payment_header
from .web import Received, Request, Response
from .workspace import Daemon, Workspace, config_lines

NETWORK = "eip155:84532"
PAY_TO = "0x1111111111111111111111111111111111111111"
SETTINGS: dict[str, object] = {
    "public_url": "http://127.0.0.1:8402",
    "upstream.allow_loopback": True,
    "limits.requests_per_second": 0,
    "payments.evm.network": NETWORK,
    "payments.evm.pay_to": PAY_TO,
    "targets.shop.base_url": "$SHOP",
    "targets.shop.routes": [
        {"method": "POST", "path": "/:item", "price": 0.01, "ttl": "24h"},
        {"method": "POST", "path": "/dear/:item", "price": 10_000},
    ],
    "targets.depot.base_url": "$OFFLINE/depot",
    "targets.depot.routes": [{"method": "POST", "path": "/orders", "price": 0.02}],
    "targets.bank.base_url": "$OFFLINE/bank",
    "targets.bank.routes": [{"method": "POST", "path": "/transfers", "price": 0.05, "idempotent": True}],
}
SETTINGS_OF_FORMAT_2: dict[str, object] = {
    "payouts.manual": True,
    "targets.metered.base_url": "$SHOP/metered",
    "targets.metered.routes": [
        {"method": "GET", "path": "/:item", "price": 0.02, "meter": "bytes", "price_per_mb": 10}
    ],
}
SHORT_WINDOW = {"limits.payment_window": "4s"}
"""Under it runs end, and pending payments become overdue, while the script waits."""


class Coordinator(Daemon):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, "tollmesh-coordinator")
        self.upstream = workspace.stub(self._answer_as_upstream, workspace.upstream_port)
        # A target needs its own origin, since `/proxy` treats every URL on that origin as the target's.
        self.shop = workspace.stub(self._answer_as_upstream)
        self.settings = dict(SETTINGS)
        """The config with which the store is opened."""
        if workspace.format > 1:
            self.settings |= SETTINGS_OF_FORMAT_2
        self.addresses = {"SHOP": self.shop.url, "OFFLINE": workspace.offline_url}
        self.notes: dict[str, Any] = {}
        """They go into the manifest as they are."""
        self.writes: list[dict[str, Any]] = []
        self.queries: list[Query] = []
        self.buyer, self.balance_key = Wallet(), ""
        """The wallet that pays for most writes, and the key of the open balance that pays for the others."""
        self.session_payer = Wallet()
        """Its session is open at the crash, so its credit shows that a reopened journal has recovered."""

    def _answer_as_upstream(self, received: Received) -> Response | None:
        if "never-answered" in received.path:
            return None
        reply = {"call": self.upstream_calls(), "path": received.path, "note": "déjà vu"}
        return Response.of(reply, 400 if "refused" in received.path else 200)

    def upstream_calls(self) -> int:
        return len(self.upstream.log) + len(self.shop.log)

    def start_with(self, changes: Mapping[str, object]) -> None:
        self.configure(config_lines({**self.settings, "public_url": self.url, **changes}), self.addresses)
        self.start()

    def send(self, request: Request) -> Response:
        return request.send(self.port)

    def proxied(self, route: str, body: object = None) -> Request:
        """Asks `/proxy` for a method and a path of the upstream."""
        method, path = route.split()
        return Request.of(
            "POST /proxy", {"target_url": self.upstream.url + path, "method": method, "body": body}
        )

    def challenge(self, request: Request) -> Any:
        return json.loads(base64.b64decode(self.send(request).expect(402).headers["payment-required"]))

    def paid(self, request: Request, payer: Wallet | str) -> Request:
        """The request with a wallet's payment, or with a balance's key."""
        if isinstance(payer, str):
            return request.with_bearer(payer)
        return request.with_headers(payment_header(payer.sign(self.challenge(request)["accepts"][0])))

    def buy_balance(self, usd: int, wallet: Wallet) -> str:
        return str(self.send(self.paid(Request.of(f"POST /balance?usd={usd}"), wallet)).json()["key"])

    def write(self, name: str, request: Request, payer: Wallet | str, status: int = 200) -> Request:
        """Makes a write whose reply is stored, and returns it as it was paid."""
        paid, repeat = self.paid(request, payer), self.repeat_of(request, payer)
        self.note_write(
            name, repeat, payer, {"status": status, "body": self.send(paid).expect(status).body.decode()}
        )
        return paid

    def repeat_of(self, request: Request, payer: Wallet | str) -> Request:
        """What gets a write's stored reply. Since format 2, that has to prove its payer."""
        return request if self.workspace.format == 1 else self.paid(request, payer)

    def client(self, wallet: Wallet, *words: str) -> list[str]:
        """The command line with which `tollmesh` pays from `wallet`."""
        file = self.workspace.folder / wallet.address
        file.write_text(wallet.private_key)
        return [
            str(self.workspace.programs / "tollmesh"),
            *words,
            "--gateway",
            self.url,
            "--key-file",
            str(file),
        ]

    def note_write(
        self, name: str, request: Request, payer: Wallet | str, reply: Mapping[str, object]
    ) -> None:
        paid_by = {"balance_key": payer} if isinstance(payer, str) else {"private_key": payer.private_key}
        self.writes.append({"name": name, "request": asdict(request), **paid_by, "reply": reply})

    def credit(self, wallet: Wallet) -> float:
        return credit_of(self, wallet)

    def watch_credit(self, name: str, wallet: Wallet) -> None:
        self.queries.append(Query(name, Request.of(f"GET /credit?payer={wallet.address}")))

    def check_payment(self, payer: str, status: str) -> None:
        found = [row["status"] for row in payments(self) if row["payer"] == payer]
        check(status in found, f"expected a payment that is {status}, but {payer} has {found}")


def credit_of(daemon: Daemon, wallet: Wallet) -> float:
    return float(Request.of(f"GET /credit?payer={wallet.address}").send(daemon.port).json()["credit_usd"])


def payments(daemon: Daemon) -> list[dict[str, str]]:
    return list(csv.DictReader(daemon.command("payments", "export").splitlines()))


def table(daemon: Daemon, *words: str) -> list[dict[str, str]]:
    """The rows of a table that an admin command prints."""
    head, *lines = (re.split(r" {2,}", line) for line in daemon.command(*words).splitlines())
    return [dict(zip(head, cells, strict=True)) for cells in lines if len(cells) == len(head)]
