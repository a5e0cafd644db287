"""The temporary folder and the processes behind one store, and how a store is saved."""

import fcntl
import io
import json
import os
import socket
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from string import Template
from typing import Any

from benchmarks.lab import REPOSITORY, CheckFailed, check, free_port

from .web import Received, Response, Stub

OUTPUT = REPOSITORY / "tests/stores"
SECONDS_UNTIL_OPENED = 12
"""Past a dead coordinator's lease of 10 seconds, and well within a session token's life of 60."""


def opening_time() -> int:
    """The Unix time at which a store whose daemon has just been killed is always opened."""
    return int(time.time()) + SECONDS_UNTIL_OPENED


class Workspace(ExitStack):
    def __init__(self, programs: Path, store_format: int, name: str, upstream_port: int) -> None:
        super().__init__()
        self.format = store_format
        self.programs, self.name, self.upstream_port = programs, name, upstream_port
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="tollmesh-stores-")))
        # PostgreSQL runs as another user, and its folder is inside this one.
        self.folder.chmod(0o711)
        self._lock_upstream_port()
        refusing = self.enter_context(socket.socket())
        refusing.bind(("127.0.0.1", 0))
        self.offline_url = f"http://127.0.0.1:{refusing.getsockname()[1]}"
        """It refuses connections, because its socket is bound and does not listen."""

    def _lock_upstream_port(self) -> None:
        """Takes the same lock as the tests' `Port`, in case they are running."""
        locks = Path(tempfile.gettempdir()) / "tollmesh-test-ports"
        locks.mkdir(exist_ok=True)
        fcntl.flock(self.enter_context((locks / str(self.upstream_port)).open("w")), fcntl.LOCK_EX)

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def stub(self, answer: Callable[[Received], Response | None], port: int = 0) -> Stub:
        stub = Stub(answer, port)
        self.callback(stub.close)
        return stub

    def spawn(
        self, command: Sequence[str | Path], clock: int | None = None, **options: Any
    ) -> "subprocess.Popen[bytes]":
        """With a `clock`, the program's wall clock stands still at that Unix time."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith("TOLLMESH_")}
        environment |= {"NO_PROXY": "*", "no_proxy": "*", "LC_ALL": "C", "XDG_CONFIG_HOME": str(self.folder)}
        if clock is not None:
            environment |= {
                "LD_PRELOAD": "/usr/$LIB/faketime/libfaketimeMT.so.1",
                "FAKETIME": time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(clock)),
                "FAKETIME_DONT_FAKE_MONOTONIC": "1",
                "NO_FAKE_STAT": "1",
                "TZ": "UTC",
            }
        process = subprocess.Popen(command, env=environment, **{"stdin": subprocess.DEVNULL, **options})
        if clock is not None:
            # libfaketime leaves these behind when its process is killed.
            for name in (f"faketime_shm_{process.pid}", f"sem.faketime_sem_{process.pid}"):
                self.callback(Path("/dev/shm", name).unlink, missing_ok=True)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def run(
        self, command: Sequence[str | Path], clock: int | None = None, lines: str = "", **options: Any
    ) -> str:
        """The standard output of a command that must succeed. `lines` is its standard input."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = self.spawn(command, clock, **pipes, **options)
        output, errors = process.communicate(lines.encode())
        check(process.returncode == 0, f"{command} failed:\n{output.decode()}{errors.decode()}")
        return output.decode()

    def save(self, form: str, files: Mapping[str, bytes], manifest: Mapping[str, object]) -> None:
        folder = OUTPUT / f"format-{self.format}" / self.name
        folder.mkdir(parents=True, exist_ok=True)
        files = {**files, "manifest.json": json.dumps(manifest, indent=2).encode()}
        with tarfile.open(folder / f"{form}.tar.xz", "w:xz") as archive:
            for name, content in sorted(files.items()):
                check(bytes(self.folder) not in content, f"{name} holds a path of this machine")
                entry = tarfile.TarInfo(name)
                entry.size, entry.mode = len(content), 0o600
                archive.addfile(entry, io.BytesIO(content))
        print(f"made {self.name}/{form}", flush=True)


class Daemon:
    """A daemon, with a folder of its own for its config, its keys and its data."""

    def __init__(self, workspace: Workspace, program: str, clock: int | None = None) -> None:
        self.workspace, self.program, self.clock = workspace, workspace.programs / program, clock
        self.folder, self.port = workspace.new_folder(), free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.database_url: str | None = None
        self._process: subprocess.Popen[bytes] | None = None

    def write_files(self, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)

    def read(self, pattern: str) -> dict[str, bytes]:
        paths = [path for path in self.folder.glob(pattern) if path.is_file()]
        return {str(path.relative_to(self.folder)): path.read_bytes() for path in paths}

    def configure(self, lines: Sequence[str], addresses: Mapping[str, str]) -> None:
        """`addresses` fills the config's placeholders, such as `$OFFLINE`."""
        (self.folder / "tollmesh.toml").write_text(Template("\n".join(lines)).substitute(addresses))

    def start(self) -> None:
        command = [str(self.program), "run", "--json", "--config", "tollmesh.toml", "--data-dir", "data"]
        command += ["--listen", f"127.0.0.1:{self.port}"]
        if self.database_url is not None:
            command += ["--database-url", self.database_url]
        with (self.folder / "log").open("ab") as log:
            process = self.workspace.spawn(
                command, self.clock, cwd=self.folder, stdout=subprocess.PIPE, stderr=log
            )
        self._process = process
        if process.stdout is None or not process.stdout.readline():
            raise CheckFailed(f"{self.program.name} did not start:\n{(self.folder / 'log').read_text()}")

    def stop(self) -> None:
        assert self._process is not None
        self._process.terminate()
        check(self._process.wait() == 0, f"{self.program.name} did not stop cleanly")

    def kill(self) -> None:
        assert self._process is not None
        self._process.kill()
        self._process.wait()

    def command(self, *words: str) -> str:
        """What one of its admin commands prints."""
        return self.workspace.run([self.program, *words, "--data-dir", "data"], self.clock, cwd=self.folder)


def config_lines(settings: Mapping[str, object]) -> list[str]:
    """TOML, from dotted keys."""

    def toml(value: object) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{name} = {toml(item)}" for name, item in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(toml, value)) + "]"
        return json.dumps(value)

    return [f"{key} = {toml(value)}" for key, value in settings.items()]
