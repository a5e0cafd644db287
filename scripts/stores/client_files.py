"""The files that the clients keep."""

import json

from benchmarks.lab import REPOSITORY

from .coordinator import NETWORK, PAY_TO, Coordinator
from .wallet import Wallet
from .web import Response
from .workspace import Daemon, Workspace, config_lines

BUDGET_USD = "0.003"


def make_spending_file(workspace: Workspace) -> None:
    """What a wallet has spent through `tollmesh mcp`."""
    coordinator = Coordinator(workspace)
    coordinator.settings["payments.evm.settle"] = "sandbox"
    coordinator.start_with({})
    coordinator.write_files({"wallet.key": coordinator.buyer.private_key.encode()})
    steps = [["fetch", {"url": f"{coordinator.upstream.url}/{page}"}] for page in (1, 2)] + [["spending", {}]]
    server = [
        str(workspace.programs / "tollmesh"),
        "mcp",
        "--gateway",
        coordinator.url,
        "--budget",
        BUDGET_USD,
    ]
    server += ["--key-file", "wallet.key", "--spending-file", "spending.json"]
    client = ["node", str(REPOSITORY / "tests/clients/mcp.js"), json.dumps(steps)]
    results = json.loads(workspace.run([*client, *server], cwd=coordinator.folder))["results"]
    files = {**coordinator.read("wallet.key"), **coordinator.read("spending.json")}
    workspace.save("mcp", files, {"budget_usd": BUDGET_USD, "spending": json.loads(results[-1]["texts"][0])})


def make_balance_file(workspace: Workspace) -> None:
    """The key of a balance that `tollmesh proxy` bought. The gateway's URL is part of the file's name."""
    gateway, upstream = Daemon(workspace, "tollmesh-coordinator"), workspace.stub(lambda _: Response.of({}))
    gateway.port = workspace.upstream_port
    url = f"http://127.0.0.1:{gateway.port}"
    settings = {
        "payments.evm": {"network": NETWORK, "pay_to": PAY_TO, "settle": "sandbox"},
        "targets.shop": {"base_url": upstream.url, "method": "GET", "path": "/item", "price": 0.01},
    }
    gateway.configure(config_lines(settings), {})
    gateway.start()
    gateway.write_files({"wallet.key": Wallet().private_key.encode()})
    words = ["exec", "--gateway", url, "--key-file", "wallet.key", "--", "sh", "-c"]
    call = 'curl -fs --noproxy "*" "$TOLLMESH_PROXY/t/shop/item"'
    workspace.run([workspace.programs / "tollmesh", *words, call], cwd=gateway.folder)

    [file] = workspace.folder.glob("tollmesh/balances/*.json")
    files = {**gateway.read("wallet.key"), str(file.relative_to(workspace.folder)): file.read_bytes()}
    workspace.save("proxy", files, {"gateway_port": gateway.port, "key": json.loads(file.read_text())["key"]})
