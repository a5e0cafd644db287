"""A PostgreSQL server on a loopback port."""

import os
import shutil
import signal
from pathlib import Path
from typing import Any

from benchmarks.lab import free_port, wait_until

from .workspace import Workspace

NOBODY = 65_534
DUMP_FILE = "database.sql"


def program(name: str) -> str:
    """From where Debian keeps its newest version, else from the `PATH`."""
    return str(max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=name))


class Postgres:
    def __init__(self, workspace: Workspace, clock: int | None = None) -> None:
        self._workspace, folder, port = workspace, workspace.new_folder(), free_port()
        self.url = f"postgres://tollmesh@127.0.0.1:{port}/postgres"
        options: dict[str, Any] = {"cwd": folder}
        # PostgreSQL refuses to run as root.
        if os.getuid() == 0:
            shutil.chown(folder, NOBODY, NOBODY)
            options |= {"user": NOBODY, "group": NOBODY}
        settings = ["-U", "tollmesh", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        workspace.run([program("initdb"), "-D", "data", *settings], **options)
        command = [program("postgres"), "-D", "data", "-h", "127.0.0.1", "-k", "", "-p", str(port)]
        with (folder / "log").open("wb") as log:
            server = workspace.spawn(command, clock, stderr=log, **options)
        # Killed outright, it would leave its shared memory behind.
        workspace.callback(server.wait)
        workspace.callback(server.send_signal, signal.SIGQUIT)
        wait_until("PostgreSQL is ready", lambda: "ready to accept" in (folder / "log").read_text())

    def dump(self) -> bytes:
        return self._workspace.run([program("pg_dump"), "--no-owner", self.url]).encode()

    def load(self, dump: Path) -> None:
        self._workspace.run([program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1", "-f", dump, self.url])
