"""What the dashboard's queries cost as the ledger grows, and what an open dashboard costs paid requests."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from threading import Event

from .gateway import REQUESTS_PER_USD, Prepaid, call, until_idle
from .lab import Lab, check
from .load import send, together
from .report import Figure, Sample, compare, per_cpu_second

TOKEN = "the-operators-own-token"
CALLS_PER_ROUND = 20
REFRESH_SECONDS = 2
"""That of the overview, which is the shortest."""


def view(gateway: Prepaid, name: str) -> str:
    answer = call(gateway.server, f"GET /dashboard/view/{name}", headers={"authorization": f"Bearer {TOKEN}"})
    check(answer.status == 200, f"the view {name} was answered {answer.status}: {answer.text}")
    return answer.text


def check_income(gateway: Prepaid) -> None:
    """Waits until the ledger has been added up. The net income is then what the upstream's calls cost."""
    until_idle(gateway.server)
    while "still being added up" in (page := view(gateway, "income")):
        pass
    shown = round(float(re.findall(r'<data value="([^"]+)"', page)[0]) * REQUESTS_PER_USD)
    calls = gateway.upstream.count()
    check(shown == calls, f"the dashboard shows income for {shown} requests, and the upstream saw {calls}")


def timed(gateway: Prepaid, name: str) -> Sample:
    """`PAYER` in the name stands for the wallet that bought the gateway's balance."""
    if "PAYER" in name:
        name = name.replace("PAYER", re.findall(r"q=(0x\w+)", view(gateway, "payments"))[0])
    seconds, cpu_before = [], gateway.server.cpu_seconds()
    for _ in range(CALLS_PER_ROUND):
        start = time.monotonic()
        view(gateway, name)
        seconds.append(time.monotonic() - start)
    cpu_seconds = gateway.server.cpu_seconds() - cpu_before
    return Sample(len(seconds), sum(seconds), cpu_seconds, 1e3 * median(seconds), 1e3 * max(seconds))


def queries(lab: Lab) -> list[Figure]:
    """the dashboard's views after a million paid requests, beside 100,000; paid requests while it is open"""
    few, many = 100_000 // lab.options.shrink, 1_000_000 // lab.options.shrink
    large, small = (Prepaid(lab, {"admin.token": TOKEN}, reply_size=256) for _ in range(2))
    view(small, "statements")  # Binaries that have no dashboard fail here, and not after the load.
    for gateway, count in ((large, many), (small, few)):
        send(lab, gateway.misses(), count)
    check_income(small)
    start = time.monotonic()
    check_income(large)
    first = time.monotonic() - start
    figures = [Figure(f"adding up {many:,} requests, once after a start", f"{first:.1f} s", "", True)]

    views = {
        "the overview": "overview",
        "a year's income": "income?period=12m",
        "the latest payments": "payments",
        "payouts": "payouts",
        "a run": f"search?q={few // 2}",
        "a payer's latest entries": "search?q=PAYER",
        "a search for a payer who has no entries": f"search?q=0x{'1' * 40}",
    }
    for work, name in views.items():
        rounds = [(timed(large, name), timed(small, name)) for _ in range(lab.options.rounds)]
        work, peer = f"µs for {work}, after {many:,} requests", f"ours after {few:,}"
        figures.append(compare(work, peer, rounds, lambda run: 1e3 * run.p50_ms, 2, at_most=True))
    for gateway in (large, small):
        gateway.server.kill()
    return [*figures, while_open(lab)]


def while_open(lab: Lab) -> Figure:
    watched, alone = (Prepaid(lab, {"admin.token": TOKEN}) for _ in range(2))
    is_over = Event()

    def watch() -> None:
        while not is_over.wait(REFRESH_SECONDS):
            view(watched, "overview")

    with ThreadPoolExecutor() as pool:
        watching = pool.submit(watch)
        try:
            rounds = together(lab, watched.misses(), alone.misses())
        finally:
            is_over.set()
        watching.result()
    check_income(watched)
    return per_cpu_second("prepaid misses with the dashboard open", "ours with it closed", rounds, 0.95)
