"""The file in which `tollmesh mcp` keeps what a wallet has spent."""

import json

from benchmarks.lab import REPOSITORY

from .coordinator import Coordinator
from .workspace import Workspace

BUDGET_USD = "0.003"


def make(workspace: Workspace) -> None:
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
