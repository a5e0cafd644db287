"""A journal of test money that a facilitator settles. Only this one has flagged payments."""

import hashlib
import json
from dataclasses import asdict

from benchmarks.lab import wait_until

from . import records
from .coordinator import NETWORK, SHORT_WINDOW, Coordinator, payments
from .wallet import Wallet
from .web import Received, Request, Response


class Facilitator:
    """Accepts every payment, and settles it at once unless its payer is listed."""

    def __init__(self) -> None:
        self.undecided: set[str] = set()
        """Payers whose settlements have no known outcome."""
        self.already_used: set[str] = set()
        """Payers whose payments are said to be used, without a word on who was paid."""

    def answer(self, received: Received) -> Response:
        if received.path == "/supported":
            return Response.of({"kinds": [{"x402Version": 2, "scheme": "exact", "network": NETWORK}]})
        authorization = json.loads(received.body)["paymentPayload"]["payload"]["authorization"]
        payer = authorization["from"]
        if received.path == "/verify":
            return Response.of({"isValid": True, "payer": payer})
        if payer in self.already_used:
            return Response.of({"success": False, "errorReason": "invalid_exact_evm_nonce_already_used"})
        if payer in self.undecided:
            return Response.of({}, 500)
        transaction = f"0x{hashlib.sha256(authorization['nonce'].encode()).hexdigest()}"
        return Response.of({"success": True, "payer": payer, "transaction": transaction, "network": NETWORK})


def fill(coordinator: Coordinator) -> None:
    facilitator = Facilitator()
    coordinator.addresses["FACILITATOR"] = coordinator.workspace.stub(facilitator.answer).url
    coordinator.settings["payments.facilitator_url"] = "$FACILITATOR"

    def leave_pending(request: Request) -> tuple[Wallet, Request]:
        wallet = Wallet()
        facilitator.undecided.add(wallet.address)
        paid = coordinator.paid(request, wallet)
        coordinator.send(paid).expect(503)
        return wallet, paid

    def flag(request: Request) -> str:
        """Returns the payment's id."""
        wallet, _ = leave_pending(request)
        facilitator.already_used.add(wallet.address)

        def flagged() -> list[str]:
            return [
                row["id"] for row in payments(coordinator) if row["payer"] == wallet.address and row["flag"]
            ]

        wait_until("the payment is flagged", lambda: len(flagged()) > 0)
        return flagged()[0]

    coordinator.start_with(SHORT_WINDOW)
    overdue, _ = leave_pending(coordinator.proxied("POST /overdue", 1))
    coordinator.notes["overdue_payer"] = overdue.address
    records.add_history(coordinator)
    coordinator.stop()

    coordinator.start_with({"limits.upstream_timeout": "10m"})
    # Up to a cent, a flagged payment counts as landed. A dearer one stays pending.
    flag(coordinator.proxied("POST /flagged", 1))
    flag(Request.of("POST /balance?usd=3"))
    for verdict in ("landed", "failed"):
        reviewed = flag(coordinator.proxied(f"POST /reviewed/{verdict}", 1))
        coordinator.command("payments", "resolve", reviewed, f"--{verdict}")
    _, settling = leave_pending(records.keyed(coordinator.proxied("POST /settling", 1)))
    coordinator.notes["settling_write"] = asdict(settling)

    records.add_nodes(coordinator)
    records.add_writes(coordinator)
    records.add_balances(coordinator)
    records.add_unfinished_runs(coordinator)
