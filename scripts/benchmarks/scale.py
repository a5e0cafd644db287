"""How cost, restarts and memory grow with what a gateway holds."""

import time
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection, HTTPException

from .gateway import Prepaid, call, fetch_body, until_idle, write_body
from .lab import CheckFailed, Lab, check
from .load import send, together
from .peers import CONNECTIONS
from .report import Figure, Rounds, bounded, compare

MIB = 1 << 20
DEFAULT_BUDGETS = (256 + 512) * MIB
"""`cache.memory_size` and `limits.in_flight_size`."""
LONG_TTL = {"x-cache-ttl": "86400"}


def growth(lab: Lab) -> list[Figure]:
    """a gateway with a million replies and journal records, beside one with 100,000; and its restart"""
    few, many = 100_000 // lab.options.shrink, 1_000_000 // lab.options.shrink
    # Room and time for all of them, so that none is gone when the measuring starts.
    settings = {"cache.memory_size": "4GiB", "limits.payment_window": "2h"}
    large, small = Prepaid(lab, settings), Prepaid(lab, settings)
    new_to_large, new_to_small = large.misses(**LONG_TTL), small.misses(**LONG_TTL)
    for gateway, load, count in ((large, new_to_large, many), (small, new_to_small, few)):
        send(lab, load, count)
        until_idle(gateway.server)
        check(gateway.stored() >= count, f"only {gateway.stored()} of {count} replies are stored")

    def cost(work: str, rounds: Rounds) -> Figure:
        work = f"CPU µs for {work}, with {many:,} stored"
        return compare(
            work, f"ours with {few:,}", rounds, lambda run: 1e6 / run.per_cpu_second, 1.3, at_most=True
        )

    calls = large.upstream.count() + small.upstream.count()
    hits = together(
        lab,
        replace(new_to_large, among=many - CONNECTIONS, runs=[]),
        replace(new_to_small, among=few - CONNECTIONS, runs=[]),
    )
    check(large.upstream.count() + small.upstream.count() == calls, "a stored reply was fetched again")
    # Short rounds, since each adds to what is stored.
    misses = together(lab, new_to_large, new_to_small, count=few // 10)

    until_idle(large.server)
    large.server.kill()
    start = time.monotonic()
    large.server.start()
    large.check_debits()
    restart = bounded(f"restart after kill -9, with {many:,} records", time.monotonic() - start, "s", 10)
    return [cost("a hit", hits), cost("a prepaid miss", misses), restart]


def keyed_writes(lab: Lab) -> list[Figure]:
    """five million keyed writes at the default limits, beside a tenth of that; memory, disk and a restart"""
    few, many, reply_size = 500_000 // lab.options.shrink, 5_000_000 // lab.options.shrink, 256
    large, small = Prepaid(lab, reply_size=reply_size), Prepaid(lab, reply_size=reply_size)
    first = write_body(large.upstream, "first")
    call(large.server, "POST /proxy", first, large.headers).json()
    to_large, to_small = large.writes(), small.writes()
    for load, count in ((to_large, many), (to_small, few)):
        send(lab, load, count)
    rounds = together(lab, to_large, to_small, count=few // 25)
    until_idle(large.server)
    resident, calls = large.server.memory() / 1e6, large.upstream.count()

    large.server.kill()
    files = (lab.folder / f"data-{large.server.port}").glob("journal/**/*")
    on_disk = sum(file.stat().st_blocks * 512 for file in files)
    start = time.monotonic()
    large.server.start()
    call(large.server, "POST /proxy", first, large.headers).json()
    restart = time.monotonic() - start
    check(large.upstream.count() == calls, "the first write was sent again")
    large.check_debits()

    work, peer = f"CPU µs for a keyed write, after {many:,}", f"ours after {few:,}"
    return [
        compare(work, peer, rounds, lambda run: 1e6 / run.per_cpu_second, 1.3, at_most=True),
        bounded(f"peak memory, after {many:,} keyed writes", resident, "MB", DEFAULT_BUDGETS / 1e6 + 150),
        bounded(f"restart after kill -9, with {many:,} keyed writes", restart, "s", 10),
        Figure(f"disk for a keyed write with a {reply_size} B reply", f"{on_disk / calls:,.0f} B", "", True),
    ]


def memory(lab: Lab) -> list[Figure]:
    """resident memory with 10,000 open connections, while ten times the cache's size passes through"""
    shrink, reply_size = lab.options.shrink, 16 * 1024
    in_memory, on_disk, in_flight = 64 * MIB // shrink, 256 * MIB // shrink, 64 * MIB
    settings = {
        "cache.memory_size": in_memory,
        "cache.disk_size": on_disk,
        "limits.in_flight_size": in_flight,
        "limits.header_timeout": "2h",
    }
    gateway = Prepaid(lab, settings, reply_size)
    body = fetch_body(gateway.upstream, "/prices")
    call(gateway.server, "POST /proxy", body, gateway.headers).json()

    connections = [
        lab.enter_context(closing(HTTPConnection("127.0.0.1", gateway.server.port, timeout=300)))
        for _ in range(10_000 // shrink)
    ]

    def use_each_connection() -> None:
        for connection in connections:
            try:
                connection.request("POST", "/proxy", body, gateway.headers)
                answer = connection.getresponse()
                whole = len(answer.read()) > reply_size
            except (OSError, HTTPException) as error:
                raise CheckFailed(f"a connection did not stay open: {error}") from error
            check(whole and not answer.will_close, f"an open connection was answered {answer.status}")

    use_each_connection()
    send(lab, gateway.misses(), 10 * (in_memory + on_disk) // reply_size)
    use_each_connection()

    budgets = in_memory + in_flight
    work = f"peak memory, with {len(connections):,} connections and {budgets // MIB} MiB of budgets"
    return [bounded(work, gateway.server.memory() / 1e6, "MB", budgets / 1e6 + 150)]
