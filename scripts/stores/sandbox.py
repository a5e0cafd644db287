"""A journal of play money. It also holds the sandbox's own ledger, and payouts that were made there."""

from benchmarks.lab import check

from . import records, records_of_format_2
from .answers import Query
from .coordinator import SHORT_WINDOW, Coordinator
from .wallet import Wallet
from .web import Request


def fill(coordinator: Coordinator) -> None:
    coordinator.settings["payments.evm.settle"] = "sandbox"
    is_format_2 = coordinator.workspace.format > 1
    if is_format_2:
        coordinator.settings["payments.evm.schemes"] = records_of_format_2.SCHEMES
    other_seller = Wallet().address
    # A daemon with a database cannot settle for other sellers.
    if coordinator.database_url is None:
        coordinator.settings["payments.facilitate_for"] = [other_seller]

    coordinator.start_with(SHORT_WINDOW)
    records.add_history(coordinator)
    coordinator.stop()

    coordinator.start_with({"limits.upstream_timeout": "10m"})
    records.add_nodes(coordinator)
    add_finished_payouts(coordinator)
    add_empty_wallet(coordinator)
    if coordinator.database_url is None:
        add_payment_to(coordinator, other_seller)
    records.add_writes(coordinator)
    records.add_balances(coordinator)
    if is_format_2:
        records_of_format_2.add_corrections(coordinator)
        records_of_format_2.add_refunded_channel(coordinator)
        records_of_format_2.add_schemes(coordinator, Wallet())
        records_of_format_2.add_keys(coordinator)
        records_of_format_2.add_unfinished_calls(coordinator)
    records.add_unfinished_runs(coordinator)


def add_finished_payouts(coordinator: Coordinator) -> None:
    """Pays the nodes their earnings, and a payer its credit."""
    refunded = Wallet()
    coordinator.send(Request.of("DELETE /balance").with_bearer(coordinator.buy_balance(3, refunded))).expect(
        200
    )
    paid = coordinator.command("payouts", "run", "--all")
    check(paid.count("paid in") >= 4, f"expected payouts to three nodes and a payer:\n{paid}")
    coordinator.watch_credit("credit that was paid out", refunded)


def add_empty_wallet(coordinator: Coordinator) -> None:
    """Spends all of a wallet's play money. If the ledger were lost, the wallet would be full again."""
    wallet = Wallet()
    coordinator.write(
        "all of a wallet's money", records.keyed(Request.of("POST /t/shop/dear/yacht", 1)), wallet
    )
    unaffordable = coordinator.paid(coordinator.proxied("POST /unaffordable", 1), wallet)
    coordinator.queries.append(Query("an empty wallet cannot pay", unaffordable, 402))


def add_payment_to(coordinator: Coordinator, seller: str) -> None:
    offer = {**coordinator.challenge(Request.of("POST /proxy", {}))["accepts"][0], "payTo": seller}
    order = {"x402Version": 2, "paymentPayload": Wallet().sign(offer), "paymentRequirements": offer}
    settle = Request.of("POST /settle", order)
    check(coordinator.send(settle).json()["success"], "another seller's payment was not settled")
    coordinator.queries.append(
        Query("another seller's payment is not settled again", settle, 200, ("errorMessage",))
    )
