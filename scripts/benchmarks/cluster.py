"""A coordinator on PostgreSQL, beside one on its embedded store."""

import json
import os
import signal
import socket
import struct
import subprocess
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from .gateway import Prepaid, call, fetch_body, proxied, start_node, until_idle, write_body
from .lab import LOAD_CORE, Lab, Server, check, free_port, wait_until
from .load import Load, Run, in_turns, send, together
from .report import TIMES, Figure, bounded, compare, per_cpu_second, per_second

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
        self.port = port = str(free_port())
        self.url = f"postgres://tollmesh@127.0.0.1:{port}/postgres"
        self._run("initdb", "-D", ".", "-U", "tollmesh", "-A", "trust", "--no-locale").check_returncode()
        command = ["taskset", "--cpu-list", str(LOAD_CORE), str(self._programs / "postgres")]
        command += ["-D", ".", "-h", "127.0.0.1", "-p", port, "-k", ""]
        server = subprocess.Popen(command, cwd=self._folder, user=self._user, stderr=subprocess.DEVNULL)
        self._pid = server.pid
        lab.callback(server.wait)
        lab.callback(server.send_signal, signal.SIGQUIT)
        wait_until("PostgreSQL is ready", lambda: self._run("pg_isready", "-d", self.url).returncode == 0)

    def _run(self, program: str, *arguments: str) -> subprocess.CompletedProcess[bytes]:
        command = [str(self._programs / program), *arguments]
        return subprocess.run(command, cwd=self._folder, user=self._user, capture_output=True, check=False)

    def cpu_seconds(self) -> float:
        """Of the server and all its processes, those that have ended too."""
        children = Path(f"/proc/{self._pid}/task/{self._pid}/children").read_text().split()
        ticks = 0
        for pid in [str(self._pid), *children]:
            with suppress(FileNotFoundError):
                ticks += sum(
                    map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15])
                )
        return ticks / os.sysconf("SC_CLK_TCK")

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
    misses, before, cpu_before = shared.misses(), database.writes(), database.cpu_seconds()
    figures += [
        per_second("prepaid misses on PostgreSQL", peer, in_turns(lab, misses, embedded.misses()), 0.3)
    ]
    loaded = (database.writes() - before) / misses.answered
    cpu = (database.cpu_seconds() - cpu_before) / misses.answered
    figures += [Figure("the database's CPU for a prepaid miss", f"{cpu * 1e6:.0f} µs", "", True)]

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
    answer = call(other, "POST /proxy", body, dying.headers)
    check("outcome_unknown" in answer.text, f"a dead coordinator's write was answered {answer.text}")
    return bounded("another coordinator answers a dead one's run", time.monotonic() - start, "s", 15)


def distant(lab: Lab) -> list[Figure]:
    """keyed writes from one balance with the database 10 ms away: three coordinators beside one"""
    database, port, program = Postgres(lab), free_port(), "tollmesh-coordinator"
    lab.serve(["node", Path(__file__).with_name("delay.js"), str(port), database.port, "5"], port, LOAD_CORE)
    settings = {"database_url": database.url.replace(database.port, str(port))}
    first = Prepaid(lab, settings, program=program)
    servers = [first.server, start_node(lab, settings, program), start_node(lab, settings, program)]
    loads = [
        replace(first.writes(), server=server, connections=16, last_number=place * 10**8)
        for place, server in enumerate(servers)
    ]

    def rate(count: int) -> float:
        runs = [Run(lab, load, lab.options.seconds, None, read_bodies=True) for load in loads[:count]]
        return sum(run.finish().per_second for run in runs)

    rate(3)
    rates = [(rate(3), rate(1)) for _ in range(lab.options.rounds)]
    ratio, (three, one) = median(three / one for three, one in rates), map(median, zip(*rates, strict=True))

    def lone_write(number: int) -> float:
        time.sleep(0.05)
        start = time.monotonic()
        call(first.server, "POST /proxy", write_body(first.upstream, f"lone {number}"), first.headers).json()
        return time.monotonic() - start

    def round_trip(_: int) -> float:
        """The relay's timers run late, so a trip takes more than 10 ms. This asks whether TLS is on offer."""
        with socket.create_connection(("127.0.0.1", port)) as connection:
            time.sleep(0.05)
            start = time.monotonic()
            connection.sendall(struct.pack("!II", 8, 80877103))
            connection.recv(1)
            return time.monotonic() - start

    trip = median(map(round_trip, range(30)))
    trips = median(map(lone_write, range(30))) / trip
    first.check_debits()
    work, result = "keyed writes of three coordinators, 10 ms away", f"{ratio:.2f}{TIMES}"
    return [
        Figure(work, result, f"at least 2.5{TIMES}", ratio >= 2.5, "one", f"{three:,.0f}", f"{one:,.0f}"),
        bounded("a lone keyed write", trips, f"round trips of {trip * 1000:.1f} ms", 5),
    ]


def history(lab: Lab) -> list[Figure]:
    """a coordinator whose database has 500,000 keyed writes, beside one with a tenth of that"""
    few, many = 50_000 // lab.options.shrink, 500_000 // lab.options.shrink
    databases = [Postgres(lab), Postgres(lab)]
    large, small = (
        Prepaid(lab, {"database_url": database.url}, 256, "tollmesh-coordinator") for database in databases
    )
    loads, starts = (large.writes(), small.writes()), []
    for gateway, load, count in zip((large, small), loads, (many, few), strict=True):
        send(lab, load, count)
        until_idle(gateway.server)
        gateway.server.kill()
        start = time.monotonic()
        gateway.server.start()
        starts.append(f"{time.monotonic() - start:.2f} s, {gateway.server.memory('VmRSS') / 1e6:.0f} MB")
    for gateway, database in zip((large, small), databases, strict=True):
        gateway.server.database_cpu_seconds = database.cpu_seconds
    rounds = together(lab, *loads, count=few // 10)
    work, peer = f"CPU µs for a keyed write, the database's too, after {many:,}", f"ours after {few:,}"
    return [
        compare(work, peer, rounds, lambda run: 1e6 / run.per_cpu_second, 1.3, at_most=True),
        Figure(f"a coordinator's start and memory, after {many:,}", "", "", True, peer, *starts),
    ]
