"""A coordinator on PostgreSQL, beside one on its embedded store."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from .gateway import Prepaid, call, fetch_body, proxied, start_node, until_idle
from .lab import LOAD_CORE, Lab, Server, check, free_port, wait_until
from .load import Load, in_turns, together
from .report import Figure, bounded, per_cpu_second, per_second

NOBODY = 65_534


class Postgres:
    """On its default settings, with fsync, and on the load's core."""

    def __init__(self, lab: Lab) -> None:
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        # It refuses to run as root, and another user may have no way into the checkout.
        self._user = NOBODY if os.geteuid() == 0 else None
        self._folder = lab.enter_context(tempfile.TemporaryDirectory(prefix="bench-", dir="/var/tmp"))
        if self._user:
            os.chown(self._folder, self._user, -1)
        port = str(free_port())
        self.url = f"postgres://tollmesh@127.0.0.1:{port}/postgres"
        self._run("initdb", "-D", ".", "-U", "tollmesh", "-A", "trust", "--no-locale").check_returncode()
        command = ["taskset", "--cpu-list", str(LOAD_CORE), str(self._programs / "postgres")]
        command += ["-D", ".", "-h", "127.0.0.1", "-p", port, "-k", ""]
        server = subprocess.Popen(command, cwd=self._folder, user=self._user, stderr=subprocess.DEVNULL)
        lab.callback(server.wait)
        lab.callback(server.send_signal, signal.SIGQUIT)
        wait_until("PostgreSQL is ready", lambda: self._run("pg_isready", "-d", self.url).returncode == 0)

    def _run(self, program: str, *arguments: str) -> subprocess.CompletedProcess[bytes]:
        command = [str(self._programs / program), *arguments]
        return subprocess.run(command, cwd=self._folder, user=self._user, capture_output=True, check=False)

    def writes(self) -> int:
        """How many transactions have written anything."""
        return int(self._run("psql", "-XAtc", "SELECT pg_current_xact_id()", self.url).stdout)


def on_postgres(lab: Lab) -> list[Figure]:
    """hits and prepaid misses of a coordinator on PostgreSQL, beside one on its embedded store"""
    database, program, peer = Postgres(lab), "tollmesh-coordinator", "ours, embedded"
    shared = Prepaid(lab, {"database_url": database.url}, program=program)
    embedded = Prepaid(lab, program=program)

    def hits(gateway: Prepaid) -> Load:
        body = fetch_body(gateway.upstream, "/prices")
        call(gateway.server, "POST /proxy", body, gateway.headers).json()
        return Load(gateway.server, "POST /proxy", proxied(gateway.upstream), body)

    figures = [per_cpu_second("hits on PostgreSQL", peer, together(lab, hits(shared), hits(embedded)), 0.9)]
    misses, before = shared.misses(), database.writes()
    figures += [
        per_second("prepaid misses on PostgreSQL", peer, in_turns(lab, misses, embedded.misses()), 0.25)
    ]
    loaded = (database.writes() - before) / misses.answered

    alone, before = 200, database.writes()
    for number in range(alone):
        call(shared.server, "POST /proxy", fetch_body(shared.upstream, f"/{number}"), shared.headers).json()
        time.sleep(0.005)
    idle = (database.writes() - before) / alone
    figures += [
        Figure("database commits for a prepaid miss", f"{loaded:.3f} under load, {idle:.1f} alone", "", True)
    ]

    until_idle(shared.server)
    shared.server.kill()
    shared.server.start()
    shared.check_debits()
    return [*figures, takeover(lab, shared, start_node(lab, {"database_url": database.url}, program))]


def takeover(lab: Lab, dying: Prepaid, other: Server) -> Figure:
    silent = lab.enter_context(socket.create_server(("127.0.0.1", 0)))
    body = json.dumps({"target_url": f"http://127.0.0.1:{silent.getsockname()[1]}/", "method": "POST"})
    with closing(HTTPConnection("127.0.0.1", dying.server.port)) as caller:
        caller.request("POST", "/proxy", body, dying.headers)
        lab.enter_context(silent.accept()[0]).recv(1)
        dying.server.kill()
    start = time.monotonic()
    answer = call(other, "POST /proxy", body)
    check("outcome_unknown" in answer.text, f"a dead coordinator's write was answered {answer.text}")
    return bounded("another coordinator answers a dead one's run", time.monotonic() - start, "s", 15)
