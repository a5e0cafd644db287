"""A coordinator that settles on anvil, its two nodes, and a round of every kind of traffic."""

import json
import secrets
import subprocess
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

from .echoes import Connection, Message
from .gateway import call, fetch_body, proxied, start_node
from .lab import REPOSITORY, Lab, check, wait_until
from .load import Load, send
from .nodes import join_a_node
from .peers import Counted, Upstream, certificate
from .relays import echo_server

CACHE_BYTES = 64 << 20
SESSIONS = 4
"""Of each kind. They stay open until the next round."""


class Anvil:
    """The EVM chain of `tests/chains`, on which a block is final after four more."""

    def __init__(self, lab: Lab) -> None:
        options = json.dumps({"schemes": True, "finalAfter": 4})
        command = ["node", str(REPOSITORY / "tests/chains/serve.mjs"), "evm", options]
        process = subprocess.Popen(command, stdout=subprocess.PIPE)
        # Killed outright, it would leave anvil running.
        lab.callback(process.wait)
        lab.callback(process.terminate)
        assert process.stdout is not None
        self.info: dict[str, Any] = json.loads(process.stdout.readline())

    def fund(self, address: str, usd: int) -> None:
        order = json.dumps({"address": address, "amount": usd * 10 ** self.info["decimals"]}).encode()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(self.info["control_url"] + "/fund", order).close()


class Network:
    def __init__(self, lab: Lab) -> None:
        self.lab, self.chain, self.echo = lab, Anvil(lab), echo_server(lab)
        tls = certificate(lab)
        self.plain, self.secure = Upstream(lab), Upstream(lab, tls=tls)
        broken = Counted(lab, "http-request return status 500")
        keys = self.chain.info["key_files"]
        settings = {
            "upstream.ca_file": str(tls),
            "proxy.forward": True,
            "proxy.connect_ports": "any",
            "limits.payment_window": "30s",
            "cache.memory_size": "16MiB",
            "cache.disk_size": CACHE_BYTES,
            "payouts.interval": "2m",
            "payments.request_price": "0.0001",
            "payments.evm.settle": "chain",
            "payments.evm.rpc_url": self.chain.info["rpc_url"],
            "payments.evm.pay_to": self.chain.info["payee"],
            "payments.evm.key_file": str(lab.write("fees.key", keys["settler"])),
            "payments.evm.payout_key_file": str(lab.write("payouts.key", keys["payers"][1])),
            "payments.evm.schemes": ["exact", "upto", "batch-settlement"],
            "targets.metered.base_url": Upstream(lab).server.url,
            "targets.metered.method": "GET",
            "targets.metered.path": "/:n",
            "targets.metered.price": "0.01",
            "targets.metered.reuse": "none",
            "targets.metered.meter": "bytes",
            "targets.metered.price_per_mb": "1",
            "targets.broken.base_url": broken.server.url,
            "targets.broken.method": "GET",
            "targets.broken.path": "/:n",
            "targets.broken.price": "0.003",
            "targets.broken.reuse": "none",
        }
        self.coordinator = start_node(lab, settings, "tollmesh-coordinator")
        self.data = lab.folder / f"data-{self.coordinator.port}"
        self.nodes = [join_a_node(lab, self.coordinator, self.wallet(f"node-{n}")) for n in range(2)]
        self.until_linked()

    def wallet(self, name: str) -> Path:
        """The key file of a new wallet that has $1,000."""
        file = self.lab.write(f"{name}.key", secrets.token_hex(32))
        self.chain.fund(self.run("tollmesh", "wallet", "address", "--key-file", file).strip(), 1000)
        return file

    def run(self, program: str, *words: str | Path, text: str = "") -> str:
        """What a command prints, which must succeed."""
        environment = {
            "XDG_CONFIG_HOME": str(self.lab.folder),
            "TOLLMESH_GATEWAY": self.coordinator.url,
            "TOLLMESH_RPC_URL": self.chain.info["rpc_url"],
        }
        command = [self.lab.options.bin_dir / program, *words]
        done = subprocess.run(command, input=text, capture_output=True, text=True, env=environment)
        check(done.returncode == 0, f"{program} {words[0]} failed: {done.stdout[-300:]}{done.stderr}")
        return done.stdout

    def admin(self, *words: str) -> str:
        return self.run("tollmesh-coordinator", *words, "--data-dir", self.data)

    def until_linked(self) -> None:
        def linked() -> int:
            return sum(node["linked"] for node in call(self.coordinator, "GET /nodes").json()["nodes"])

        wait_until("both nodes are linked", lambda: linked() == len(self.nodes))


class Traffic:
    """Each of `kinds` is one round of one kind, and fails unless all of it was served."""

    def __init__(self, network: Network) -> None:
        self._network, self._numbers = network, count(1)
        self._wallets = {
            way: network.wallet(way) for way in ("balance", "exact", "credit", "upto", "channel")
        }
        self._sessions = network.lab.enter_context(ExitStack())
        self._key = self._client("balance", "balance", "buy", "900").strip()
        holder = {"authorization": f"Bearer {self._key}"}
        wait_until(
            "the balance is final",
            lambda: not call(network.coordinator, "GET /balance", headers=holder).json().get("clearing_usd"),
        )
        limits = json.dumps({"name": "soak", "limit_usd": 800, "per": "day"})
        self._limited_key = call(network.coordinator, "POST /balance/keys", limits, holder).json()["key"]

        def load(upstream: Upstream, body: str, key: str, trust: str = "sealed") -> Load:
            headers = {"authorization": f"Bearer {key}", "x-cache-ttl": "30", "x-node-trust": trust}
            return Load(network.coordinator, "POST /proxy", proxied(upstream), body, headers)

        plain, secure = network.plain, network.secure
        # One URL takes all the writes, since each URL that was written to is remembered for a day.
        order = json.dumps({"target_url": plain.server.url + "/orders", "method": "POST", "body": "{n}"})
        self._reads = [
            (load(secure, fetch_body(secure, "/sealed?n={n}"), self._key), 600),
            (load(plain, fetch_body(plain, "/plain?n={n}"), self._limited_key, "any"), 600),
            (load(plain, fetch_body(plain, "/local?n={n}"), self._key), 1000),
            (load(plain, fetch_body(plain, "/popular"), self._key), 500),
        ]
        self._writes = [(load(plain, order, self._limited_key), 800)]
        self.kinds: list[Callable[[], None]] = [
            self.reads,
            self.writes,
            self.exact,
            self.credit,
            self.upto,
            self.vouchers,
            self.sessions,
        ]

    def _client(self, way: str, *words: str, text: str = "") -> str:
        return self._network.run("tollmesh", *words, "--key-file", self._wallets[way], text=text)

    def _fetch(self, way: str, base: str, times: int, *options: str) -> str:
        urls = [f"{base}/{next(self._numbers)}" for _ in range(times)]
        return self._client(way, "fetch", "-H", "x-cache-ttl: 30", "--patience", "30", *options, *urls)

    def _expect_replies(self, way: str, base: str, times: int, *options: str) -> None:
        replies = self._fetch(way, base, times, *options)
        check(replies == self._network.plain.body * times, f"paid by {way}, it got {replies[:200]}")

    def _send(self, loads: list[tuple[Load, int]]) -> None:
        for load, times in loads:
            # A run that a crash ended did not say how far it had counted.
            load.last_number = next(self._numbers) * 10_000
            send(self._network.lab, load, times)

    def reads(self) -> None:
        """From a balance and a limited key: sealed, through a node, local, and from the cache."""
        self._send(self._reads)

    def writes(self) -> None:
        self._send(self._writes)

    def exact(self) -> None:
        self._expect_replies("exact", self._network.plain.server.url, 1)

    def credit(self) -> None:
        """A target fails, and its price pays for other calls. What is left over is paid out."""
        self._fetch("credit", "/t/broken", 1)
        self._expect_replies("credit", self._network.plain.server.url, 5)

    def upto(self) -> None:
        self._expect_replies("upto", "/t/metered", 1, "--scheme", "upto")

    def vouchers(self) -> None:
        self._expect_replies("channel", self._network.plain.server.url, 20, "--scheme", "channel")
        self._expect_replies("channel", "/t/metered", 5, "--scheme", "channel")

    def sessions(self) -> None:
        """Relays on a key through a node, relays on tokens, tunnels, and a session of requests."""
        self._sessions.close()
        gateway, echo = self._network.coordinator, f"127.0.0.1:{self._network.echo.port}"
        holder = {"authorization": f"Bearer {self._key}"}
        connect = (
            f"CONNECT {echo} HTTP/1.1\r\nHost: {echo}\r\nProxy-Authorization: Bearer {self._key}\r\n\r\n"
        )
        for _ in range(SESSIONS):
            token = call(gateway, f"GET /ws?greeting=false&target=ws://{echo}", headers=holder).json()[
                "token"
            ]
            for path, first in (
                (f"/ws-connect?key={self._limited_key}&x-node-trust=any&target=ws://{echo}", ""),
                (f"/ws-connect?token={token}", ""),
                ("/", connect),
            ):
                connection = Connection(gateway.port, path, None, first)
                self._sessions.enter_context(connection.socket)
                for size in (128, 4096, 65_536):
                    connection.exchange(Message(size))

        lines = [json.dumps({"id": n, "url": self._network.secure.server.url}) for n in range(10)]
        replies = self._client("balance", "ws", "--balance-key", self._key, text="\n".join(lines))
        statuses = [json.loads(line).get("status") for line in replies.splitlines()]
        check(statuses.count(200) == len(lines), f"a session of requests got {replies[:300]}")

    def finish(self) -> None:
        self._sessions.close()
        self._client("channel", "channel", "close")
