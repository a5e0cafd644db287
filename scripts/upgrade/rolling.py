"""The steps of CHANGELOG.md, on a network that is in use."""

import json
import subprocess
from pathlib import Path

from benchmarks.lab import check
from stores.coordinator import Coordinator
from stores.records import keyed
from stores.wallet import Wallet
from stores.web import Request
from stores.workspace import Daemon, Workspace

from .network import Network, Node, replace
from .traffic import Traffic

ADMIN_COMMANDS = [
    "payments list --limit 5",
    "payments list --pending",
    "payments export --flagged",
    "payments unanswered",
    "balances list",
    "nodes",
    "payouts",
    "payouts run --all",
    "admin-token",
    "audit",
]


def use_the_client(coordinator: Coordinator, programs: Path, label: str) -> None:
    """The paying commands of release 1's guides."""
    workspace = coordinator.workspace
    key_file = workspace.new_folder() / "evm.key"

    def tollmesh(*words: str, lines: str = "") -> str:
        command = [str(programs / "tollmesh"), *words, "--key-file", str(key_file)]
        command += ["--gateway", coordinator.url] * (words[0] != "wallet")
        return workspace.run(command, lines=lines)

    url = f"{coordinator.upstream.url}/{label}"
    check(
        tollmesh("wallet", "new").strip() == tollmesh("wallet", "address").strip(), "the wallet has changed"
    )
    check(json.loads(tollmesh("fetch", url))["path"] == f"/{label}", "a read got another reply")
    check(
        json.loads(tollmesh("fetch", "--json", "{}", f"/t/shop/{label}"))["path"] == f"/{label}", "a target"
    )
    key = tollmesh("balance", "buy", "5").strip()
    tollmesh("fetch", "--balance-key", key, "-d", "a=1", f"{url}/prepaid")
    check(tollmesh("balance", "show", "--balance-key", key).strip() == "4.999", "the balance did not pay")
    tollmesh("balance", "close", "--balance-key", key)
    reply = tollmesh("ws", lines=json.dumps({"id": 1, "url": f"{url}/session"}) + "\n")
    check(f"{label}/session" in reply, f"a session got {reply}")
    check("Yes." in tollmesh("debate", f"Is {label} better?"), "a debate has no verdict")


def check_that_it_is_refused(daemon: Daemon, old_programs: Path) -> None:
    """Release 1 does not start on a store that was upgraded."""
    daemon.stop()
    command = [
        str(old_programs / daemon.program.name),
        "run",
        "--config",
        "tollmesh.toml",
        "--data-dir",
        "data",
    ]
    command += ["--listen", "127.0.0.1:0"]
    if daemon.database_url:
        command += ["--database-url", daemon.database_url]
    old = daemon.workspace.spawn(command, cwd=daemon.folder, stderr=subprocess.PIPE)
    _, errors = old.communicate(timeout=60)
    is_told = b"use a newer Tollmesh" in errors or b"upgrade it" in errors
    check(old.returncode != 0 and is_told, f"release 1 said {errors!r}")
    daemon.start()


def upgrade(workspace: Workspace, new: Path, in_postgres: bool) -> None:
    network, old = Network(workspace, in_postgres), workspace.programs
    coordinator, debates, (early, late) = network.coordinator, network.debates, network.nodes
    traffic = Traffic(coordinator)

    credited = Wallet()
    coordinator.send(Request.of("DELETE /balance").with_bearer(coordinator.buy_balance(2, credited))).expect(
        200
    )
    order = keyed(coordinator.proxied("POST /order", 1))
    ordered = coordinator.send(coordinator.paid(order, coordinator.buyer)).expect(200).body
    token = json.loads(debates.command("account", "create", "ada@example.com", "--plan", "pro", "--json"))[
        "token"
    ]
    debates.command("account", "credit", "ada@example.com", "3")

    def as_member(route: str, body: object = None) -> bytes:
        return Request.of(route, body).with_bearer(token).send(debates.port).expect(200).body

    def account() -> object:
        history = json.loads(as_member("GET /v1/user/history"))["debates"]
        return [debate["id"] for debate in history], json.loads(as_member("GET /v1/user/credits"))[
            "balance_usd"
        ]

    def check_the_network(stage: str) -> None:
        traffic.until_more_is_served()
        for node in network.nodes:
            node.check_that_it_serves(f"/{stage}/{node.id}")
        check(coordinator.send(order).expect(200).body == ordered, f"{stage}: the order was sent again")
        check(coordinator.credit(credited) == 2, f"{stage}: the credit has changed")
        check(account() == first_account, f"{stage}: the account has changed")
        use_the_client(coordinator, old, stage)
        coordinator.command("audit")

    as_member("POST /debate", {"question": "Will it be remembered?"})
    first_account, admin_token = account(), coordinator.command("admin-token")
    check_the_network("release-1")

    replace(early, new)
    check_the_network("new-node")
    check(traffic.repeats == 0, "a call failed while a node was upgraded")

    if network.database:
        network.database.dump()
    else:
        for daemon in (coordinator, debates):
            daemon.command("backup", "release-1.bak")
    earned = [node.earned() for node in network.nodes]
    coordinator.stop()
    coordinator.program = new / coordinator.program.name
    database = ["--database-url", network.database.url] if network.database else []
    coordinator.command("check", "--config", "tollmesh.toml", *database)
    coordinator.start()
    kept = [node.earned() for node in network.nodes]
    check(all(map(int.__le__, earned, kept)), f"earnings of {earned} became {kept}")
    check(coordinator.command("admin-token") == admin_token, "the admin token has changed")
    check_the_network("new-coordinator")

    replace(debates, new)
    replace(late, new)
    check_the_network("all-new")
    use_the_client(coordinator, new, "new-client")
    as_member("POST /debate", {"question": "Does it still work?"})
    calls = traffic.finish()

    # A node of release 1 can still join, and leave.
    joining = Node(coordinator)
    joining.check_that_it_serves("/late-joiner")
    joining.own_command("leave --yes")
    for words in ADMIN_COMMANDS:
        coordinator.command(*words.split())
    check(coordinator.credit(credited) == 0, "the credit was not paid out")
    for node in network.nodes:
        check(all(row["paid"] == row["earned"] for row in node.status()["earnings"]), "a node was not paid")
    for daemon in (coordinator, debates):
        check_that_it_is_refused(daemon, old)
    print(f"{calls} calls were each sent and charged once; {traffic.repeats} tries met the restart")
