"""The folder and the processes of one row, all of which are gone when the row ends."""

import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
SERVER_CORE = 0
"""Where the programs that are compared run."""
LOAD_CORE = 1
"""Where everything else runs: the load, the upstream and this script."""


class CheckFailed(Exception):
    """The work that was timed was not the work that was meant, so its figures are void."""


def check(condition: bool, otherwise: str) -> None:
    if not condition:
        raise CheckFailed(otherwise)


def wait_until(what: str, condition: Callable[[], bool], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        check(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(0.02)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@dataclass(frozen=True)
class Options:
    bin_dir: Path
    rounds: int
    seconds: int
    shrink: int
    minutes: int


class Server:
    """A program that is pinned to some cores and listens on a loopback port."""

    def __init__(self, command: Sequence[str | Path], port: int, cores: Sequence[int], log: Path) -> None:
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self._command = ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]
        self.partners: list[Server] = []
        """Other programs whose CPU time counts as its own."""
        self.database_cpu_seconds: Callable[[], float] = lambda: 0
        self._log = log
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_until(f"{self._command[3]} listens", self._listens)

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return self.pid > 0 and probe.connect_ex(("127.0.0.1", self.port)) == 0

    @property
    def pid(self) -> int:
        if self._process is None or self._process.poll() is not None:
            raise CheckFailed(f"{self._command[3]} has ended:\n{self._log.read_text()[-2000:]}")
        return self._process.pid

    def kill(self) -> None:
        """`kill -9`, unless the program is counting for a profile, which it writes only at a clean stop."""
        if self._process is not None:
            self._process.send_signal(signal.SIGTERM if "LLVM_PROFILE_FILE" in os.environ else signal.SIGKILL)
            self._process.wait()

    def cpu_seconds(self) -> float:
        """User and system time, of all its threads."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        own = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return own + self.database_cpu_seconds() + sum(partner.cpu_seconds() for partner in self.partners)

    def until_quiet(self) -> None:
        """Waits until it has finished what the last load left, and uses at most a tenth of its core."""

        def is_quiet() -> bool:
            before = self.cpu_seconds()
            time.sleep(0.3)
            return self.cpu_seconds() - before < 0.035

        wait_until(f"{self._command[3]} is quiet", is_quiet)

    def memory(self, field: str = "VmHWM") -> int:
        """The most bytes that it has had resident, or with `VmRSS` those that it has now."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(f"{field}:")[2].split()[0]) * 1024


class Lab(ExitStack):
    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options
        self.server_cores: list[int] = [SERVER_CORE]
        """Where the programs that are compared run, in this row."""
        # Not the system's temporary folder: that may be in memory, where an fsync costs nothing.
        parent = REPOSITORY / "target"
        parent.mkdir(exist_ok=True)
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bench-", dir=parent)))

    def write(self, name: str, text: str) -> Path:
        path = self.folder / name
        path.write_text(text)
        return path

    def serve(self, command: Sequence[str | Path], port: int, core: int = SERVER_CORE) -> Server:
        cores = self.server_cores if core == SERVER_CORE else [core]
        server = Server(command, port, cores, self.folder / f"{port}.log")
        self.callback(server.kill)
        server.start()
        return server
