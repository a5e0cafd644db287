"""Load from wrk, and the two ways of comparing servers under it."""

import os
import subprocess
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from .lab import Lab, Server, check
from .peers import CONNECTIONS
from .report import Sample

NUMBER_DIGITS = 10


@dataclass
class Load:
    """One kind of request to one server, and the answer that each must get.

    `{n}` in the route or the body stands for a number that this load has not used before or, with `among`,
    for a random one of that many that a load counting from the start has used. `{payment}` in a header
    stands for the next of `payments()`.
    """

    server: Server
    route: str
    expected: str
    body: str = ""
    headers: Mapping[str, str] = field(default_factory=dict)
    status: int = 200
    among: int | None = None
    payments: Callable[[], Iterable[str]] | None = None
    connections: int = CONNECTIONS
    last_number: int = 0
    runs: list[Sample] = field(default_factory=list)

    @property
    def answered(self) -> int:
        return sum(run.requests for run in self.runs)

    def template(self) -> str:
        headers = {"host": f"127.0.0.1:{self.server.port}", **self.headers}
        if self.body:
            length = len(self.body.replace("{n}", "0" * NUMBER_DIGITS))
            headers |= {"content-type": "application/json", "content-length": str(length)}
        lines = [f"{self.route} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
        return "\r\n".join([*lines, "", self.body])


class Run:
    """One run of wrk: for `seconds`, or until `count` answers.

    Reading bodies slows wrk down, so a run that times a rate checks statuses alone.
    """

    def __init__(self, lab: Lab, load: Load, seconds: int, count: int | None, read_bodies: bool) -> None:
        self._load = load
        name = f"load-{load.server.port}"
        settings: dict[str, object] = {
            "request": lab.write(f"{name}.http", load.template()),
            "expected": lab.write(f"{name}.expected", load.expected) if read_bodies else None,
            "status": load.status,
            "first": load.last_number,
            "among": load.among,
            "count": count,
        }
        if load.payments:
            fastest = max((run.per_second for run in load.runs), default=10_000)
            enough = (count or int(3 * fastest * seconds)) + 1000
            settings["payments"] = lab.write(f"{name}.payments", "\n".join(islice(load.payments(), enough)))
            # Else the server's first fsync would pay for writing them.
            os.sync()

        self._result = lab.folder / f"{name}.result"
        script = Path(__file__).with_name("load.lua")
        command = ["wrk", "-t1", f"-c{load.connections}", f"-d{seconds}s", "--timeout=60s", f"-s{script}"]
        command += [load.server.url, "--", *(f"{k}={v}" for k, v in settings.items() if v is not None)]
        self._cpu_before = load.server.cpu_seconds()
        environment = {**os.environ, "RESULT": str(self._result)}
        self._wrk = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment)
        lab.callback(self._wrk.kill)

    def finish(self) -> Sample:
        load = self._load
        check(self._wrk.wait() == 0, "wrk failed")
        cpu_seconds = load.server.cpu_seconds() - self._cpu_before
        *numbers, example = self._result.read_text(errors="replace").split("\n", 8)
        requests, micros, p50, p99, broken, refused, wrong, load.last_number = map(int, numbers)

        what = f"of {requests} answers to {load.route} at {load.server.url}"
        check(requests > 0 and broken == 0, f"{broken} socket errors, in the course {what}")
        check(wrong == 0, f"{wrong} {what} were wrong, such as: {example}")
        check(refused == (requests if load.status >= 400 else 0), f"{refused} {what} were refusals")
        load.runs.append(Sample(requests, micros / 1e6, cpu_seconds, p50 / 1e3, p99 / 1e3))
        return load.runs[-1]


def send(lab: Lab, load: Load, count: int) -> Sample:
    """Sends at least `count` requests."""
    sample = Run(lab, load, 3600, count, read_bodies=True).finish()
    check(sample.requests >= count, f"only {sample.requests} of {count} requests were answered")
    return sample


def together(lab: Lab, ours: Load, peer: Load, count: int | None = None) -> list[tuple[Sample, Sample]]:
    """Loads both at the same moment, so that the machine's drift meets both alike. For CPU per request.

    With `count`, a round is that many requests. Without, it is timed, and one more comes first to warm up.
    """
    lengths = [3600] * lab.options.rounds if count else [1] + [lab.options.seconds] * lab.options.rounds
    rounds = []
    for seconds in lengths:
        first, second = (Run(lab, load, seconds, count, read_bodies=True) for load in (ours, peer))
        rounds.append((first.finish(), second.finish()))
    return rounds[-lab.options.rounds :]


def in_turns(lab: Lab, ours: Load, peer: Load) -> list[tuple[Sample, Sample]]:
    """Gives each the core to itself, so that waits for the disk show. For requests a second."""

    def turn(load: Load, read_bodies: bool) -> Sample:
        sample = Run(lab, load, lab.options.seconds, None, read_bodies).finish()
        load.server.until_quiet()
        return sample

    for load in (ours, peer):
        turn(load, read_bodies=True)
    return [(turn(ours, False), turn(peer, False)) for _ in range(lab.options.rounds)]
