"""A network of release 1: a coordinator, two nodes, and a debate server that the coordinator sells."""

import json
from pathlib import Path
from typing import Any

from benchmarks.debates import COMPLETION
from benchmarks.lab import check, wait_until
from stores.coordinator import Coordinator
from stores.postgres import Postgres
from stores.records import SOLANA_ADDRESS
from stores.wallet import Wallet
from stores.web import Request, Response
from stores.workspace import Daemon, Workspace, config_lines

SERVICE_KEY = "a-throwaway-service-key"


class Node(Daemon):
    def __init__(self, coordinator: Coordinator) -> None:
        super().__init__(coordinator.workspace, "tollmesh-node")
        self._coordinator = coordinator
        self.write_files({"wallet.key": Wallet().private_key.encode()})
        init = f"init --coordinator {coordinator.url} --contact me@example.com --region eu --allow-loopback"
        addresses = f"--evm-address {Wallet().address} --solana-address {SOLANA_ADDRESS}"
        self.own_command(f"{init} {addresses} --listen 127.0.0.1:{self.port}")
        self.start()
        self.id: str = json.loads(self.own_command("join --yes --json --wallet wallet.key"))["node_id"]

    def own_command(self, words: str) -> str:
        return self.workspace.run(
            [self.program, *words.split(), "--config", "tollmesh.toml"], cwd=self.folder
        )

    def status(self) -> Any:
        return self._coordinator.send(Request.of(f"GET /node/status/{self.id}")).json()

    def earned(self) -> int:
        return sum(int(row["earned"]) for row in self.status()["earnings"])

    def check_that_it_serves(self, path: str) -> None:
        """It carries a read, and earns its share."""
        coordinator = self._coordinator
        wait_until("the node is linked", lambda: self.status()["linked"], 60)
        before = self.earned()
        read = coordinator.proxied(f"GET {path}").with_headers({"x-node-domain": self.id})
        coordinator.send(read.with_bearer(coordinator.balance_key)).expect(200)
        wait_until("the node has earned", lambda: self.earned() >= before + 800, 60)
        check(self.id in self.own_command("status --json"), "the node cannot see its status")


class Network:
    def __init__(self, workspace: Workspace, in_postgres: bool) -> None:
        self.database = Postgres(workspace) if in_postgres else None
        self.debates, self.coordinator = Daemon(workspace, "tollmesh-debate"), Coordinator(workspace)
        for daemon in (self.debates, self.coordinator):
            daemon.database_url = self.database.url if self.database else None
            daemon.write_files({"service.key": SERVICE_KEY.encode()})

        provider = workspace.stub(lambda _: Response(200, COMPLETION.encode()))
        models = [{"id": name, "provider": "local", "input_price": 1, "output_price": 2} for name in "ab"]
        settings = {"providers.local.url": f"{provider.url}/v1", "models": models}
        self.debates.configure(config_lines({**settings, "accounts.service_key_file": "service.key"}), {})
        self.debates.start()

        self.coordinator.settings |= {
            "payments.evm.settle": "sandbox",
            "targets.debate.base_url": self.debates.url,
            "targets.debate.credential_file": "service.key",
            "targets.debate.routes": [{"method": "POST", "path": "/debate", "price": 0.05, "unsafe": True}],
        }
        self.coordinator.start_with({})
        self.coordinator.balance_key = self.coordinator.buy_balance(5, self.coordinator.buyer)
        self.nodes = [Node(self.coordinator), Node(self.coordinator)]


def replace(daemon: Daemon, programs: Path) -> None:
    """Restarts it as the program of the same name in another folder."""
    daemon.stop()
    daemon.program = programs / daemon.program.name
    daemon.start()
