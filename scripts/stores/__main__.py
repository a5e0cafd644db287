"""The command line of `scripts/make-stores`."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from . import chains, debate, facilitator, sandbox, spending
from .coordinator import Coordinator
from .journal import make_journal
from .workspace import Workspace

# An upstream's port is part of a stored request's key, so the tests must listen on the same one. These ports
# are below those that the tests otherwise choose from, and each store has its own so that tests overlap.
FIRST_PORT = 19_400


def journal(fill: Callable[[Coordinator], None]) -> list[Callable[[Workspace], None]]:
    return [partial(make_journal, fill, in_postgres=False), partial(make_journal, fill, in_postgres=True)]


STORES: dict[str, list[Callable[[Workspace], None]]] = {
    "facilitator": journal(facilitator.fill),
    "sandbox": journal(sandbox.fill),
    "chains": journal(chains.fill),
    "debate": [partial(debate.make, in_postgres=False), partial(debate.make, in_postgres=True)],
    "spending": [spending.make],
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/make-stores")
    parser.add_argument("programs", type=Path, help="the folder of release 1's programs")
    parser.add_argument("stores", nargs="*", help=f"some of {', '.join(STORES)}; all by default")
    arguments = parser.parse_args()
    if not (arguments.programs / "tollmesh-coordinator").is_file():
        parser.error(f"there is no tollmesh-coordinator in {arguments.programs}")
    for name in set(arguments.stores) - set(STORES):
        parser.error(f"there is no store named {name}")

    makers = [(name, make) for name, forms in STORES.items() for make in forms]
    for port, (name, make) in enumerate(makers, FIRST_PORT):
        if name in (arguments.stores or STORES):
            with Workspace(arguments.programs.resolve(), name, port) as workspace:
                make(workspace)


main()
