"""What a well-behaved payer gets beside greedy callers, and what is served under far too much load."""

import asyncio
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from multiprocessing import Process

from .crowd import MIB, Crowd, answer, connect, proxy_request, start_upstream
from .gateway import Prepaid, buy_balance, fetch_body, until_idle, write_body
from .lab import Lab, check, free_port
from .report import TIMES, Figure, bounded

SECONDS = 600
CALLS_PER_SECOND = 50
BUDGETS = (256 + 512 + 512) * MIB
"""The defaults of `cache.memory_size`, `limits.in_flight_size` and `sessions.buffer_size`."""
COORDINATOR = "tollmesh-coordinator"


def check_audit(lab: Lab, gateway: Prepaid) -> None:
    data = lab.folder / f"data-{gateway.server.port}"
    command = [str(lab.options.bin_dir / COORDINATOR), "audit", "--data-dir", str(data)]
    audit = subprocess.run(command, capture_output=True, text=True, check=False)
    check(audit.returncode == 0, f"the audit failed: {audit.stdout}{audit.stderr}")


def beside_a_crowd(lab: Lab, is_greedy: bool) -> tuple[float, float, int]:
    """The part of a payer's hits, misses and writes that is served, their p99 in ms, and the peak memory."""
    dns_port = free_port()
    gateway = Prepaid(lab, {"dns.listen": f"127.0.0.1:{dns_port}"}, program=COORDINATOR)
    server, upstream = gateway.server, gateway.upstream
    crowd = Crowd(
        server.port, dns_port, [buy_balance(server) for _ in range(5)], is_greedy, lab.options.shrink
    )
    process = Process(target=lambda: asyncio.run(crowd.run()))
    process.start()
    lab.callback(process.kill)

    failures, latencies, began = Counter[str](), list[float](), time.monotonic()
    while time.monotonic() < began + SECONDS / lab.options.shrink:
        number = len(latencies)
        time.sleep(max(0, began + number / CALLS_PER_SECOND - time.monotonic()))
        hit, miss = fetch_body(upstream, "/prices"), fetch_body(upstream, f"/prices?n={number}")
        body, sent = (hit, miss, write_body(upstream, str(number)))[number % 3], time.monotonic()
        # Each call has a new connection, since getting one is part of being served.
        with closing(HTTPConnection("127.0.0.1", server.port, timeout=60)) as connection:
            try:
                connection.request("POST", "/proxy", body, gateway.headers)
                reply = connection.getresponse().read()
                if upstream.body.encode() not in reply:
                    failures[reply[:160].decode(errors="replace")] += 1
            except (OSError, HTTPException) as error:
                failures[repr(error)] += 1
        latencies.append(time.monotonic() - sent)
        if len(latencies) % (30 * CALLS_PER_SECOND) == 0:
            progress = f"{server.memory('VmRSS') / 1e6:.0f} MB, at most {server.memory() / 1e6:.0f} MB"
            seconds = len(latencies) // CALLS_PER_SECOND
            print(f"After {seconds} s: {progress}; not served: {failures.most_common(3)}", file=sys.stderr)

    check(process.is_alive(), "the crowd has stopped")
    process.kill()
    until_idle(server)
    check_audit(lab, gateway)
    memory = server.memory()
    server.kill()
    served = 1 - failures.total() / len(latencies)
    return served, 1000 * sorted(latencies)[len(latencies) * 99 // 100], memory


def greedy(lab: Lab) -> list[Figure]:
    """one payer beside greedy callers for 10 minutes, and beside well-behaved ones; only when named"""
    _, usual_p99, _ = beside_a_crowd(lab, is_greedy=False)
    served, p99, memory = beside_a_crowd(lab, is_greedy=True)
    return [
        Figure(
            "a payer's calls served beside greedy callers", f"{served:.2%}", "at least 99.9%", served >= 0.999
        ),
        Figure(
            "its p99",
            f"{p99 / usual_p99:.2f}{TIMES}",
            f"at most 3{TIMES}",
            p99 <= 3 * usual_p99,
            peer="well-behaved callers",
            ours=f"{p99:.1f} ms",
            theirs=f"{usual_p99:.1f} ms",
        ),
        bounded("peak memory beside greedy callers", memory / 1e6, "MB", BUDGETS / 1e6 + 150),
    ]


async def offer_writes(gateway: Prepaid, seconds: float) -> tuple[float, float, Counter[str]]:
    """Good replies a second at the peak, and to ten times as many calls as that; and how all calls ended."""
    url, clock = await start_upstream(), asyncio.get_running_loop().time
    endings, good_at = Counter[str](), list[float]()

    async def write() -> None:
        # The gateway inflates, checks and stores 2 MiB for each, while the load's core moves only a few kB.
        data = proxy_request(f"{url}/gzip/{2 * MIB}", gateway.headers, method="POST", select=["/ok"])
        try:
            async with connect(gateway.server.port, 2) as (reader, writer):
                writer.write(data)
                status, body = await answer(reader)
        except (OSError, asyncio.IncompleteReadError):
            status, body = 0, b""
        endings["outcome_unknown" if b"outcome_unknown" in body else str(status)] += 1
        good_at.extend([clock()] * (status == 200))

    async def write_until(end: float) -> None:
        while clock() < end:
            await write()

    def rate(start: float) -> float:
        return sum(start <= at < start + seconds for at in good_at) / seconds

    async def rate_of(callers: int) -> float:
        began = clock()
        await asyncio.gather(*(write_until(began + seconds) for _ in range(callers)))
        return rate(began)

    peak = max([await rate_of(callers) for callers in (8, 32, 128)])
    began = clock()
    async with asyncio.TaskGroup() as group:
        for number in range(int(10 * peak * 2 * seconds)):
            await asyncio.sleep(began + number / (10 * peak) - clock())
            group.create_task(write())
    # By the second half of the offering, the queues had filled.
    return peak, rate(began + seconds), endings


def overload(lab: Lab) -> list[Figure]:
    """good replies to writes that come ten times as fast as they can be served"""
    gateway = Prepaid(lab, program=COORDINATOR)
    peak, overloaded, endings = asyncio.run(offer_writes(gateway, lab.options.seconds * lab.options.rounds))
    check(peak > 0, f"no write was answered: {endings}")
    check_audit(lab, gateway)
    unknown = endings["outcome_unknown"]
    return [
        Figure(
            "good replies a second under ten times the load",
            f"{overloaded / peak:.0%}",
            "above 80%",
            overloaded > 0.8 * peak,
            peer="its own peak",
            ours=f"{overloaded:,.1f}",
            theirs=f"{peak:,.1f}",
        ),
        Figure(f"outcome_unknown among {endings.total():,} writes", str(unknown), "none", unknown == 0),
        bounded(
            "peak memory under ten times the load", gateway.server.memory() / 1e6, "MB", BUDGETS / 1e6 + 150
        ),
    ]
