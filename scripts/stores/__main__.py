"""The command line of `scripts/make-stores`."""

import argparse
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from . import chains, client_files, debate, facilitator, sandbox
from .coordinator import Coordinator
from .journal import make_journal
from .workspace import Workspace

# An upstream's port is part of a stored request's key, so the tests must listen on the same one. These ports
# are below those that the tests otherwise choose from, and each store has its own so that tests overlap.
FIRST_PORTS = {1: 19_400, 2: 19_420}
# Most of the time goes in waiting for windows and time-outs.
MADE_AT_ONCE = 3

Maker = Callable[[Workspace], None]


def journal(fill: Callable[[Coordinator], None]) -> list[Maker]:
    return [partial(make_journal, fill, in_postgres=False), partial(make_journal, fill, in_postgres=True)]


def stores(store_format: int) -> dict[str, list[Maker]]:
    return {
        "facilitator": journal(facilitator.fill),
        "sandbox": journal(sandbox.fill),
        "chains": journal(chains.fill),
        "debate": [partial(debate.make, in_postgres=False), partial(debate.make, in_postgres=True)],
        "spending": [client_files.make_spending_file],
        **({"balance": [client_files.make_balance_file]} if store_format > 1 else {}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/make-stores")
    parser.add_argument("format", type=int, choices=FIRST_PORTS, help="the format that the programs write")
    parser.add_argument("programs", type=Path, help="the folder of the programs")
    parser.add_argument("stores", nargs="*", help=f"some of {', '.join(stores(2))}; all by default")
    arguments = parser.parse_args()
    if not (arguments.programs / "tollmesh-coordinator").is_file():
        parser.error(f"there is no tollmesh-coordinator in {arguments.programs}")
    known = stores(arguments.format)
    for name in set(arguments.stores) - set(known):
        parser.error(f"format {arguments.format} has no store named {name}")

    def run(name: str, make: Maker, port: int) -> None:
        with Workspace(arguments.programs.resolve(), arguments.format, name, port) as workspace:
            make(workspace)

    makers = [(name, make) for name, forms in known.items() for make in forms]
    with ThreadPoolExecutor(MADE_AT_ONCE) as pool:
        jobs = [
            pool.submit(run, name, make, port)
            for port, (name, make) in enumerate(makers, FIRST_PORTS[arguments.format])
            if name in (arguments.stores or known)
        ]
    for job in jobs:
        job.result()


main()
