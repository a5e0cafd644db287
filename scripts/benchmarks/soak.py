"""Whether anything keeps growing under a steady load of every kind, and whether the books survive crashes.

A restart would hide a leak. So the coordinator is killed only in the first quarter, and once more after the
last sample. One node is killed throughout, and the other never.
"""

import csv
import io
import os
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from pathlib import Path
from statistics import median

from .gateway import until_idle
from .lab import CheckFailed, Lab, Server, check, wait_until
from .report import TIMES, Figure, bounded
from .soak_network import CACHE_BYTES, Network, Traffic

ROUND_SECONDS = 10
ROUNDS_BETWEEN_CRASHES = 12
FINALITY_SECONDS = 30
GROWTH_MAX = 1.05
STORE_GROWTH_MAX = 1.25
"""Expired rows leave the disk when their files are compacted, so a store's size goes up and down."""
FILES_SPARE = 8
"""Pooled connections come and go."""

# fjall numbers the journal's keyspaces in the order of `KEYSPACES` in the embedded store's `engine.rs`.
KEYSPACES = ("state", "expiring", "history", "entries", "replies")
LEDGER = ("history", "entries")
"""The entries, their indexes, and the payments that stay on record."""
LEDGER_BYTES_MAX = 100
JOB_LOG_BYTES_MAX = 200

Sample = dict[str, float]


def megabytes(files: Iterable[Path]) -> float:
    total = 0
    for file in files:
        try:
            total += file.stat().st_blocks * 512
        except FileNotFoundError:
            continue
    return total / 1e6


def open_files(server: Server) -> int:
    """But for the journal's tables, which grow with the ledger. It keeps at most 128 of them open."""
    return sum(
        "/keyspaces/" not in os.path.realpath(file) for file in Path(f"/proc/{server.pid}/fd").iterdir()
    )


def job_logs(network: Network) -> list[Path]:
    return [file for node in network.nodes for file in network.lab.folder.glob(f"{node.port}/data/**/*.log")]


def sample(network: Network) -> Sample:
    found: Sample = {}
    for name, server in (("coordinator", network.coordinator), ("node", network.nodes[0])):
        found[f"{name}'s resident MB"] = server.memory("VmRSS") / 1e6
        found[f"{name}'s open files"] = open_files(server)

    keyspaces = network.data / "journal/keyspaces"
    check(len(list(keyspaces.iterdir())) == len(KEYSPACES) + 1, f"{keyspaces} has other keyspaces")
    sizes = {name: megabytes((keyspaces / str(n)).rglob("*")) for n, name in enumerate(KEYSPACES, 1)}
    ledger = sum(sizes[name] for name in LEDGER)
    cache = megabytes((network.data / "cache").rglob("*"))
    found["MB of ledger"] = ledger
    found["MB of cache"] = cache
    found["MB of all else in the data folder"] = megabytes(network.data.rglob("*")) - ledger - cache
    return found | {f"({name})": size for name, size in sizes.items()}


def crash_coordinator(network: Network, traffic: Traffic) -> None:
    """Kills it while all kinds of traffic are under way, any of which may therefore fail."""
    with ThreadPoolExecutor(len(traffic.kinds)) as pool:
        rounds = [pool.submit(kind) for kind in (traffic.reads, *traffic.kinds[2:])]
        time.sleep(random.uniform(0.05, 0.4))
        network.coordinator.kill()
        network.coordinator.start()
    # A ValueError is an answer that was cut off.
    for error in filter(None, (done.exception() for done in rounds)):
        if not isinstance(error, CheckFailed | OSError | HTTPException | ValueError):
            raise error
    network.until_linked()


def crash_node(network: Network, traffic: Traffic) -> None:
    """Its reads move to the other node, so none may fail."""
    with ThreadPoolExecutor(1) as pool:
        reads = pool.submit(traffic.reads)
        time.sleep(random.uniform(0.02, 0.2))
        network.nodes[1].kill()
        reads.result()
    network.nodes[1].start()
    network.until_linked()


def level(name: str, samples: Sequence[Sample], growth: float, spare: float = 0) -> Figure:
    """By medians, since buffers fill and are written out every few minutes."""
    quarter = len(samples) // 4
    quarters = [[sample[name] for sample in samples[n * quarter :][:quarter]] for n in range(4)]
    medians = [median(values) for values in quarters]
    target = f"{spare} above" if spare else f"{growth}{TIMES}"
    return Figure(
        f"{name}: each quarter's median (and most)",
        ", ".join(f"{median(values):.0f} ({max(values):.0f})" for values in quarters),
        f"the last at most {target} an earlier one",
        medians[3] <= growth * max(medians[:3]) + spare,
    )


def count_entries(network: Network) -> Counter[tuple[str, str]]:
    """By their kind, and the kind of account that they come from."""
    program = network.lab.options.bin_dir / "tollmesh-coordinator"
    command = [str(program), "ledger", "export", "--data-dir", str(network.data)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as export:
        assert export.stdout is not None
        rows = csv.reader(export.stdout)
        kind, source = map(next(rows).index, ("kind", "from"))
        counts = Counter((row[kind], row[source].partition(":")[0]) for row in rows)
    check(export.returncode == 0, "the ledger could not be exported")
    return counts


def close_the_books(network: Network, traffic: Traffic) -> list[Figure]:
    traffic.finish()
    until_idle(network.coordinator)
    network.admin("channels", "claim")
    # A claim is entered, and earnings can be paid out, once their blocks are final.
    time.sleep(FINALITY_SECONDS)
    network.admin("payouts", "run")
    wait_until("no payment is pending", lambda: "0x" not in network.admin("payments", "list", "--pending"))
    print(network.admin("audit", "--chain"), file=sys.stderr)

    entries = count_entries(network)
    payments = Counter(
        row["status"] for row in csv.DictReader(io.StringIO(network.admin("payments", "export")))
    )
    used = {
        "debits of a balance and its limited key": entries["charge", "balance"],
        "payments that were settled": payments["settled"],
        "payments from credit": payments["from_credit"],
        "calls by upto": entries["charge", "unsettled"],
        "vouchers": entries["charge", "channel"],
        "claims": entries["claim", "chain"],
        "nodes' earnings": entries["earning", "revenue"],
        "payouts": entries["payout", "paying"] + entries["payout", "refunding"],
    }
    figures = [Figure(f"{name}, in the books", f"{n:,}", "some", n > 0) for name, n in used.items()]
    size = sample(network)["MB of ledger"] * 1e6 / entries.total()
    figures.append(
        bounded(f"ledger on disk, for each of {entries.total():,} entries", size, "B", LEDGER_BYTES_MAX)
    )
    size = megabytes(job_logs(network)) * 1e6 / entries["earning", "revenue"]
    figures.append(bounded("nodes' logs, for each job that earned", size, "B", JOB_LOG_BYTES_MAX))
    return figures


def levels(lab: Lab) -> list[Figure]:
    """memory, open files, disk and the books over --minutes of every kind of traffic; only when named"""
    network = Network(lab)
    traffic = Traffic(network)
    rounds = max(4, lab.options.minutes * 60 // ROUND_SECONDS // lab.options.shrink)
    samples: list[Sample] = []
    crashes, start = 0, time.monotonic()
    for number in range(rounds):
        if number % ROUNDS_BETWEEN_CRASHES == 1:
            crash_node(network, traffic)
            crashes += 1
        if number % ROUNDS_BETWEEN_CRASHES == 0 and number < rounds // 4:
            crash_coordinator(network, traffic)
            crashes += 1
        for kind in traffic.kinds:
            kind()
        time.sleep(max(1, start + (number + 1) * ROUND_SECONDS - time.monotonic()))
        samples.append(sample(network))
        if number % 6 == 5:
            levels = ", ".join(f"{value:.1f} {name}" for name, value in samples[-1].items())
            print(f"After {(number + 1) // 6} min: {levels}", file=sys.stderr)
    crash_coordinator(network, traffic)

    figures = [
        level("coordinator's resident MB", samples, GROWTH_MAX),
        level("node's resident MB", samples, GROWTH_MAX),
        level("coordinator's open files", samples, 1, FILES_SPARE),
        level("node's open files", samples, 1, FILES_SPARE),
        bounded(
            "most on disk for the cache", max(it["MB of cache"] for it in samples), "MB", CACHE_BYTES / 1e6
        ),
        level("MB of all else in the data folder", samples, STORE_GROWTH_MAX),
        *close_the_books(network, traffic),
    ]
    return [*figures, Figure(f"audit --chain, after {crashes + 1} of kill -9", "passes", "", True)]
