"""A journal of test money that the coordinator settles by itself, on the three chains of `tests/chains`.

On each chain it holds a finished payout, and a payout and a payment that were signed and never arrived.
"""

import json
import subprocess
from dataclasses import asdict
from typing import Any
from urllib.parse import urlsplit

from benchmarks.lab import REPOSITORY, check, wait_until

from . import records, records_of_format_2
from .answers import Query
from .coordinator import Coordinator, payments, table
from .wallet import Wallet, payment_header
from .web import Received, Request, Response, exchange
from .workspace import Workspace

FAMILIES = ("evm", "solana", "icp")


class Chain:
    """A local chain, behind a relay that can drop the transactions that it is sent."""

    def __init__(self, workspace: Workspace, family: str) -> None:
        self.family = family
        options = json.dumps({"schemes": workspace.format > 1})
        process = workspace.spawn(
            ["node", REPOSITORY / "tests/chains/serve.mjs", family, options], stdout=subprocess.PIPE
        )
        # Killed outright, the EVM chain would leave anvil running.
        workspace.callback(process.wait)
        workspace.callback(process.terminate)
        assert process.stdout is not None
        self.info: dict[str, Any] = json.loads(process.stdout.readline())
        self.drops_transactions = False
        self.dropped = 0
        self._last_final_block = b'"finalized"'
        self.relay = workspace.stub(self._relay)

    def _port(self, name: str) -> int:
        return int(urlsplit(self.info[name]).port or 0)

    def _relay(self, received: Received) -> Response:
        methods = (b"eth_sendRawTransaction", b"sendTransaction")
        is_transaction = received.path.endswith("/call") or any(name in received.body for name in methods)
        if is_transaction and self.drops_transactions:
            self.dropped += 1
            return Response.of({}, 503)
        headers = {"content-type": received.headers.get("content-type", "application/json")}
        body = received.body.replace(b'"finalized"', self._last_final_block)
        return exchange(self._port("rpc_url"), received.method, received.path, body, headers)

    def stop_finality(self) -> None:
        """No later block of an EVM chain becomes final."""
        call = Request.of("POST /", {"jsonrpc": "2.0", "id": 1, "method": "eth_blockNumber", "params": []})
        self._last_final_block = json.dumps(call.send(self._port("rpc_url")).json()["result"]).encode()

    def funded_wallet(self) -> Wallet:
        wallet = Wallet()
        Request.of("POST /fund", {"address": wallet.address, "amount": 10**8}).send(self._port("control_url"))
        return wallet

    def paid(self, coordinator: Coordinator, request: Request) -> Request:
        """The request with a payment by this chain's published client."""
        order = {"challenge": coordinator.challenge(request)}
        payment = Request.of("POST /sign", order).send(self._port("control_url")).json()[0]
        return request.with_headers(payment_header(payment))


def add_unfinal_money(coordinator: Coordinator, chain: Chain) -> None:
    """A balance, a channel with its claim, and an `upto` payment, none of whose blocks is final."""
    wait_until("all is final", lambda: all(row["final"] != "no" for row in payments(coordinator)))
    chain.stop_finality()
    key = coordinator.buy_balance(5, chain.funded_wallet())
    coordinator.send(coordinator.proxied("GET /before-finality").with_bearer(key)).expect(200)
    coordinator.queries.append(
        Query("a balance that is clearing", Request.of("GET /balance").with_bearer(key))
    )
    records_of_format_2.add_schemes(coordinator, chain.funded_wallet(), "--rpc-url", chain.info["rpc_url"])


def add_unsettled_upto(coordinator: Coordinator, chain: Chain) -> None:
    """Its call is served, and the transaction that settles it is dropped."""
    words = ["fetch", "--scheme", "upto", "--rpc-url", chain.info["rpc_url"], "/t/metered/unsettled"]
    command = coordinator.client(chain.funded_wallet(), *words)
    coordinator.workspace.spawn(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_until("the call is sent", lambda: coordinator.shop.has_seen("/metered/unsettled"))


def fill(coordinator: Coordinator) -> None:
    chains = [Chain(coordinator.workspace, family) for family in FAMILIES]
    for chain in chains:
        keys = chain.info["key_files"]
        key_file, payout_key_file = f"{chain.family}.key", f"{chain.family}-payout.key"
        coordinator.write_files(
            {key_file: keys["settler"].encode(), payout_key_file: keys["payers"][1].encode()}
        )
        network = {
            "network": chain.info["network"],
            "pay_to": chain.info["payee"],
            "settle": "chain",
            "rpc_url": "$OFFLINE",
            "key_file": key_file,
            "payout_key_file": payout_key_file,
        }
        coordinator.settings |= {f"payments.{chain.family}.{key}": value for key, value in network.items()}
    is_format_2 = coordinator.workspace.format > 1
    if is_format_2:
        coordinator.settings["payments.evm.schemes"] = records_of_format_2.SCHEMES
    coordinator.start_with({f"payments.{chain.family}.rpc_url": chain.relay.url for chain in chains})

    def buy_balance(chain: Chain) -> str:
        return str(coordinator.send(chain.paid(coordinator, Request.of("POST /balance?usd=1"))).json()["key"])

    def give_credit() -> None:
        for key in [buy_balance(chain) for chain in chains]:
            coordinator.send(Request.of("DELETE /balance").with_bearer(key)).expect(200)

    coordinator.balance_key = buy_balance(chains[0])
    balance = Request.of("GET /balance").with_bearer(coordinator.balance_key)
    coordinator.queries.append(Query("the open balance", balance))
    coordinator.queries.append(Query("the key that nodes would pin", Request.of("GET /node/link")))
    for chain in chains:
        request = records.keyed(coordinator.proxied("POST /orders", chain.family))
        bought = chain.paid(coordinator, request)
        reply = {"status": 200, "body": coordinator.send(bought).expect(200).body.decode()}
        repeat = asdict(bought if is_format_2 else request)
        coordinator.writes.append(
            {"name": f"keyed, paid on {chain.family}", "request": repeat, "reply": reply}
        )

    give_credit()
    paid = coordinator.command("payouts", "run")
    check(paid.count("paid in") == len(chains), f"expected a payout on each chain:\n{paid}")

    give_credit()
    if is_format_2:
        add_unfinal_money(coordinator, chains[0])
    pending = [
        chain.paid(coordinator, coordinator.proxied("POST /pending", chain.family)) for chain in chains
    ]
    for chain in chains:
        chain.drops_transactions = True
    command = [str(coordinator.program), "payouts", "run", "--data-dir", str(coordinator.folder / "data")]
    coordinator.workspace.spawn(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_until("the payouts are sent", lambda: all(chain.dropped > 0 for chain in chains))
    states = [row["state"] for row in table(coordinator, "payouts", "list")]
    check(states == ["sending"] * len(chains), f"expected a payout on its way on each chain, not {states}")
    if is_format_2:
        add_unsettled_upto(coordinator, chains[0])
    for request in pending:
        request.send_in_background(coordinator.port)
    # This answer comes once the coordinator has signed the transaction and has given up waiting for it.
    for request in pending:
        check(coordinator.send(request).json(503)["code"] == "settlement_pending", "a payment is not pending")
