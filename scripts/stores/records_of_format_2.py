"""The kinds of record that format 2 added."""

import csv
import subprocess
from functools import partial

from benchmarks.lab import wait_until

from . import records
from .answers import Query
from .coordinator import Coordinator
from .wallet import Wallet
from .web import Request

SCHEMES = ["exact", "upto", "batch-settlement"]


def add_keys(coordinator: Coordinator) -> None:
    """Keys with limits, one of them revoked, and a session in slices that the crash ends."""
    holder = coordinator.balance_key

    def create(**fields: object) -> tuple[int, str]:
        made = coordinator.send(Request.of("POST /balance/keys", fields).with_bearer(holder)).json()
        return made["id"], made["key"]

    _, daily = create(name="daily", limit_usd=0.025, per="day", routes=["/t/shop"])
    order = records.keyed(Request.of("POST /t/shop/orders", "by a limited key"))
    coordinator.write("keyed, paid by a key with a limit", order, daily)
    coordinator.notes["limited_key"] = daily

    number, revoked = create(name="revoked", limit_usd=1, per="month")
    coordinator.send(coordinator.proxied("GET /before-revoking").with_bearer(revoked)).expect(200)
    coordinator.send(Request.of(f"DELETE /balance/keys/{number}").with_bearer(holder)).expect(200)
    records.open_session(coordinator, f"/ws-connect?key={create(name='session', limit_usd=1)[1]}")

    coordinator.queries += [
        Query("the keys with limits", Request.of("GET /balance/keys").with_bearer(holder)),
        Query("a limited key's statement", Request.of("GET /balance/entries").with_bearer(daily)),
        Query("a revoked key", Request.of("GET /balance").with_bearer(revoked), 401),
    ]


def add_corrections(coordinator: Coordinator) -> None:
    """A top-up, a trial balance, an operator's refund, and a write that is superseded."""
    top_up = Request.of("POST /balance/top-up?usd=1").with_bearer(coordinator.balance_key)
    coordinator.send(coordinator.paid(top_up, coordinator.buyer)).expect(200)

    trial = next(
        word for word in coordinator.command("balances", "grant", "2").split() if word.startswith("tm_")
    )
    coordinator.send(coordinator.proxied("GET /on-trial").with_bearer(trial)).expect(200)
    coordinator.queries.append(Query("a trial balance", Request.of("GET /balance").with_bearer(trial)))

    refunded = Wallet()
    coordinator.send(coordinator.paid(coordinator.proxied("GET /refunded"), refunded)).expect(200)
    entries = csv.DictReader(
        coordinator.command("ledger", "export", "--payer", refunded.address).splitlines()
    )
    coordinator.command("ledger", "refund", next(entry["run"] for entry in entries if entry["run"]))
    coordinator.watch_credit("credit from the operator's refund", refunded)

    puts = [coordinator.proxied("PUT /setting", value).with_bearer(coordinator.balance_key) for value in "AB"]
    for put in puts:
        coordinator.send(put).expect(200)
    coordinator.queries.append(Query("a superseded write", puts[0], 409))


def add_schemes(coordinator: Coordinator, wallet: Wallet, *options: str) -> None:
    """A channel that was claimed from and has unclaimed vouchers, and a settled `upto` payment."""

    def fetch(scheme: str, *urls: str) -> None:
        coordinator.workspace.run(coordinator.client(wallet, "fetch", "--scheme", scheme, *options, *urls))

    fetch("upto", "/t/metered/settled")
    fetch("channel", "/t/metered/claimed", f"{coordinator.upstream.url}/claimed")
    coordinator.command("channels", "claim")
    fetch("channel", f"{coordinator.upstream.url}/unclaimed")


def add_refunded_channel(coordinator: Coordinator) -> None:
    wallet = Wallet()
    coordinator.workspace.run(
        coordinator.client(wallet, "fetch", "--scheme", "channel", "/t/metered/refunded")
    )
    coordinator.workspace.run(coordinator.client(wallet, "channel", "close"))


def add_unfinished_calls(coordinator: Coordinator) -> None:
    """A voucher's call and an `upto` call, which are at their upstream when the coordinator is killed."""
    for scheme in ("channel", "upto"):
        name = f"/metered/never-answered-{scheme}"
        command = coordinator.client(Wallet(), "fetch", "--scheme", scheme, f"/t{name}")
        coordinator.workspace.spawn(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until("the call is sent", partial(coordinator.shop.has_seen, name))
