"""Runs the chosen rows, and prints their figures as one table."""

import argparse
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from . import (
    baseline,
    cluster,
    dashboard,
    debates,
    nodes,
    proxy,
    relays,
    scale,
    selling,
    shares,
    soak,
    targets,
    tunnels,
)
from .lab import LOAD_CORE, REPOSITORY, SERVER_CORE, CheckFailed, Lab, Options
from .report import Figure, table

ROWS: dict[str, Callable[[Lab], list[Figure]]] = {
    "hits": proxy.hits,
    "misses": proxy.misses,
    "unpinned": proxy.unpinned,
    "challenges": selling.challenges,
    "paid": selling.paid,
    "vouchers": selling.by_voucher,
    "sell": targets.calls,
    "bodies": targets.bodies,
    "routes": targets.routes,
    "scale": scale.growth,
    "writes": scale.keyed_writes,
    "memory": scale.memory,
    "dashboard": dashboard.queries,
    "via-node": nodes.through_a_node,
    "sealed": nodes.sealed,
    "nodes": nodes.many,
    "relays": relays.speed,
    "idle-relays": relays.idle,
    "node-relays": relays.through_a_node,
    "tunnel": tunnels.speed,
    "postgres": cluster.on_postgres,
    "far-db": cluster.distant,
    "db-history": cluster.history,
    "debates": debates.panels,
    "history": debates.history,
    "debate-text": debates.text,
    "debate-neighbour": debates.neighbour,
    "overload": shares.overload,
    "greedy": shares.greedy,
    "soak": soak.levels,
}


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures Tollmesh beside other programs. Fails if a row's work was not really done.",
        epilog="rows:\n" + "\n".join(f"  {name:<12}{row.__doc__}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="the rows to measure (default: all)")
    parser.add_argument("--bin-dir", type=Path, help="measure these binaries instead of building a release")
    parser.add_argument(
        "--baseline",
        type=Path,
        metavar="DIR",
        help=f"compare with these binaries instead of other programs; for {', '.join(baseline.ROWS)}",
    )
    parser.add_argument(
        "--rounds", type=positive, default=5, help="rounds to take the median of (default: 5)"
    )
    parser.add_argument("--seconds", type=positive, default=4, help="the length of a round (default: 4)")
    parser.add_argument(
        "--shrink", type=positive, default=1, metavar="N", help="divide the sizes of the large rows by N"
    )
    parser.add_argument("--minutes", type=positive, default=20, help="the length of the soak (default: 20)")
    arguments = parser.parse_args()
    known = list(baseline.ROWS if arguments.baseline else ROWS)
    arguments.rows = arguments.rows or [name for name in known if name not in ("greedy", "soak")]
    for name in arguments.rows:
        if name not in known:
            parser.error(f"there is no row {name!r}; choose from {', '.join(known)}")
    for folder in (arguments.bin_dir, arguments.baseline):
        if folder and not (folder / "tollmesh-node").is_file():
            parser.error(f"there is no tollmesh-node in {folder}")
    if not {SERVER_CORE, LOAD_CORE} <= os.sched_getaffinity(0):
        parser.error(f"the method needs cores {SERVER_CORE} and {LOAD_CORE}")
    return arguments


def build_release() -> Path:
    subprocess.run(
        ["cargo", "build", "--release", "--locked", "--bins", "--examples"], cwd=REPOSITORY, check=True
    )
    return REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "release"


def main() -> int:
    arguments = parse_arguments()
    bin_dir = (arguments.bin_dir or build_release()).resolve()
    options = Options(bin_dir, arguments.rounds, arguments.seconds, arguments.shrink, arguments.minutes)

    os.sched_setaffinity(0, {LOAD_CORE})
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # An exit unwinds, and so ends the servers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))

    figures: list[Figure] = []
    failed = False
    for name in arguments.rows:
        print(f"Measuring {name}", file=sys.stderr)
        try:
            with Lab(options) as lab:
                if arguments.baseline:
                    figures += baseline.ROWS[name](lab, arguments.baseline.resolve())
                else:
                    figures += ROWS[name](lab)
        except CheckFailed as failure:
            print(f"The row {name} is void: {failure}", file=sys.stderr)
            failed = True
    print(table(figures))
    print(f"\nMedians of {options.rounds} rounds of {options.seconds} s, with the binaries in {bin_dir}.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
