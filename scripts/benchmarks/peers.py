"""The programs around Tollmesh: HAProxy as a rival, and as an instant upstream and facilitator."""

import csv
import json
import socket
import subprocess
from pathlib import Path

from .lab import LOAD_CORE, SERVER_CORE, Lab, Server, check, free_port
from .payments import NETWORK, PAYER

CONNECTIONS = 64


def certificate(lab: Lab) -> Path:
    """A certificate for loopback that is its own authority. Its key is beside it, where HAProxy looks."""
    file = lab.folder / "upstream.pem"
    making = "openssl req -x509 -newkey ec -pkeyopt group:prime256v1 -nodes -subj /CN=127.0.0.1"
    done = subprocess.run([*making.split(), "-out", file, "-keyout", f"{file}.key"], capture_output=True)
    check(done.returncode == 0, f"openssl made no certificate: {done.stderr!r}")
    return file


def haproxy(
    lab: Lab, rules: str, core: int = SERVER_CORE, connections: int = 2000, tls: Path | None = None
) -> Server:
    """HAProxy, with a thread a core. `rules` goes on from the `bind` line of the section `listen main`."""
    port = free_port()
    config = f"""
global
    nbthread {len(lab.server_cores) if core == SERVER_CORE else 1}
    maxconn {connections}
    {"tune.bufsize 32768" if core == LOAD_CORE else ""}
defaults
    mode http
    http-reuse always
    timeout connect 30s
    timeout client 10m
    timeout server 10m
listen main
    bind 127.0.0.1:{port} {f"ssl crt {tls} alpn http/1.1" if tls else ""}
{rules}
"""
    server = lab.serve(["haproxy", "-db", "-f", lab.write(f"haproxy-{port}.cfg", config)], port, core)
    if tls:
        server.url = f"https://127.0.0.1:{port}"
    return server


class Counted:
    """A server with fixed answers, which counts the requests that reach its section `backend counted`."""

    def __init__(self, lab: Lab, rules: str, tls: Path | None = None) -> None:
        self._stats_port = free_port()
        self.server = haproxy(
            lab, f"{rules}\nglobal\n    stats socket 127.0.0.1:{self._stats_port}", LOAD_CORE, tls=tls
        )

    def count(self) -> int:
        with socket.create_connection(("127.0.0.1", self._stats_port)) as connection:
            connection.sendall(b"show stat\n")
            rows = csv.DictReader(connection.makefile())
            return next(int(row["stot"]) for row in rows if row["# pxname"] == "counted")

    def check_count(self, answered: int, runs: int) -> None:
        """Each answer took one call. Each run may also have left a request unanswered on each connection."""
        count = self.count()
        fits = answered <= count <= answered + runs * CONNECTIONS
        check(fits, f"{answered} answers came with {count} calls to {self.server.url}")


class Upstream(Counted):
    """Answers every request with the same JSON of `size` bytes, which it allows caches to keep."""

    def __init__(self, lab: Lab, size: int = 1024, tls: Path | None = None) -> None:
        prices = {f"COIN{n:04}": 1000 + n for n in range(size // 16 - 2)}
        bare = json.dumps({**prices, "note": ""}, separators=(",", ":"))
        self.body = bare[:-2] + "x" * (size - len(bare)) + bare[-2:]
        file = lab.write(f"reply-{size}.json", self.body)
        answer = f"content-type application/json file {file} hdr cache-control max-age=3600"
        super().__init__(lab, f"default_backend counted\nbackend counted\nhttp-request return {answer}", tls)


def facilitator(lab: Lab) -> Counted:
    """Accepts every payment unseen, and counts settlements."""

    def answer(name: str, body: object) -> str:
        file = lab.write(f"{name}.json", json.dumps(body))
        return f"http-request return content-type application/json file {file} if {{ path /{name} }}"

    kinds = [{"x402Version": 2, "scheme": "exact", "network": NETWORK}]
    settled = {"success": True, "payer": PAYER, "network": NETWORK, "transaction": "0x" + "ab" * 32}
    rules = [
        "option http-buffer-request",
        answer("supported", {"kinds": kinds, "extensions": [], "signers": {}}),
        answer("verify", {"isValid": True, "payer": PAYER}),
        "default_backend counted",
        "backend counted",
        answer("settle", settled),
    ]
    return Counted(lab, "\n".join(rules))
