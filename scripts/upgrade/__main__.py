"""Usage: FOLDER_OF_RELEASE_1 FOLDER_OF_THE_CURRENT_PROGRAMS"""

import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.lab import free_port
from stores.workspace import Workspace

from . import interfaces, rolling

CHECKS: dict[str, Callable[[Workspace, Path], None]] = {
    "a network on data folders is upgraded": partial(rolling.upgrade, in_postgres=False),
    "a network on PostgreSQL is upgraded": partial(rolling.upgrade, in_postgres=True),
    "every command and flag is still there": interfaces.check_flags,
    "the example configs work": interfaces.check_example_configs,
    "a folder of `tollmesh dev` is upgraded": interfaces.check_dev_folder,
    "the example programs work": interfaces.check_example_programs,
}


def main() -> None:
    old, new = (Path(folder).resolve() for folder in sys.argv[1:])
    # An exit unwinds, and so ends the daemons.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    for name, check in CHECKS.items():
        with Workspace(old, 1, name, free_port()) as workspace:
            check(workspace, new)
        print(f"ok: {name}", flush=True)


main()
