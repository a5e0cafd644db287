"""Whether anything keeps growing under a steady load."""

import json
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from .gateway import Prepaid, call, fetch_body, until_idle
from .lab import Lab
from .load import send
from .payments import payments
from .peers import facilitator
from .report import TIMES, Figure

CYCLE_SECONDS = 10
GROWTH_MAX = 1.03


def megabytes(files: Iterable[Path]) -> float:
    return sum(file.stat().st_blocks * 512 for file in files if file.exists()) / 1e6


def levels(lab: Lab) -> list[Figure]:
    """memory, open files and disk over --minutes of reads, writes and payments; only when named"""
    settings = {
        "payments.evm.settle": "facilitator",
        "payments.facilitator_url": facilitator(lab).server.url,
        "limits.payment_window": "30s",
        "limits.payment_history": "1m",
        "cache.memory_size": "4MiB",
        "cache.disk_size": "64MiB",
    }
    gateway, ttl = Prepaid(lab, settings), {"x-cache-ttl": "30"}
    server = gateway.server
    challenge = call(server, "POST /proxy", "{}").challenge()
    reads = gateway.misses(**ttl)
    order = {"target_url": gateway.upstream.server.url + "/orders?n={n}", "method": "POST", "body": 1}
    writes = replace(reads, body=json.dumps(order), runs=[])
    paid = replace(
        reads,
        body=fetch_body(gateway.upstream, "/paid?n={n}"),
        headers={"payment-signature": "{payment}", **ttl},
        payments=lambda: payments(challenge),
        runs=[],
    )

    samples, start = [], time.monotonic()
    for cycle in range(max(4, lab.options.minutes * 60 // CYCLE_SECONDS // lab.options.shrink)):
        for load, count in ((reads, 3000), (writes, 1000), (paid, 500)):
            send(lab, load, count)
        until_idle(server)
        # The load's own connections take a moment to close.
        time.sleep(1)
        data = lab.folder / f"data-{server.port}"
        opened = len(list(Path(f"/proc/{server.pid}/fd").iterdir()))
        journal, cache = megabytes(data.glob("journal/**/*")), megabytes(data.glob("cache/**/*"))
        samples.append((server.memory("VmRSS") / 1e6, opened, journal, cache))
        if cycle % 6 == 5:
            line = "{:.0f} MB resident, {} open, {:.0f} MB of journal, {:.0f} MB of cache"
            print(line.format(*samples[-1]), file=sys.stderr)
        time.sleep(max(0, start + (cycle + 1) * CYCLE_SECONDS - time.monotonic()))

    requests, quarter = sum(load.answered for load in (reads, writes, paid)), len(samples) // 4
    figures = []
    for place, name in enumerate(("resident MB", "open files", "MB of journal", "MB of cache")):
        peaks = [max(sample[place] for sample in samples[n * quarter :][:quarter]) for n in range(4)]
        figures.append(
            Figure(
                f"most {name} in each quarter of {requests:,} requests",
                ", ".join(f"{peak:.0f}" for peak in peaks),
                f"the last at most {GROWTH_MAX}{TIMES} an earlier one",
                peaks[3] <= GROWTH_MAX * max(peaks[:3]),
            )
        )
    return figures
