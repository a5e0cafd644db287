"""The same work on two builds of Tollmesh, to show what a change cost or gained."""

from collections.abc import Callable
from pathlib import Path

from .gateway import Prepaid, until_idle
from .lab import Lab, check
from .load import in_turns, together
from .peers import Upstream, facilitator
from .proxy import stored_reply
from .report import Figure, per_cpu_second, per_second
from .selling import facilitated_node, paying

PEER = "the baseline"
TARGET = 0.95


def programs(lab: Lab, baseline: Path) -> tuple[Path, Path]:
    return lab.options.bin_dir / "tollmesh-node", baseline / "tollmesh-node"


def hits(lab: Lab, baseline: Path) -> list[Figure]:
    upstream = Upstream(lab)
    ours, theirs = (stored_reply(lab, upstream, program) for program in programs(lab, baseline))
    rounds = together(lab, ours, theirs)
    check(upstream.count() == 2, f"the upstream was called {upstream.count()} times, not once by each cache")
    return [per_cpu_second("cache hits", PEER, rounds, TARGET)]


def misses(lab: Lab, baseline: Path) -> list[Figure]:
    gateways = [Prepaid(lab, program=program) for program in programs(lab, baseline)]
    ours, theirs = (gateway.misses() for gateway in gateways)
    figures = [
        per_cpu_second("prepaid misses", PEER, together(lab, ours, theirs), TARGET),
        per_second("prepaid misses", PEER, in_turns(lab, ours, theirs), TARGET),
    ]
    for gateway in gateways:
        until_idle(gateway.server)
        gateway.check_debits()
    return figures


def paid(lab: Lab, baseline: Path) -> list[Figure]:
    upstream, settler = Upstream(lab), facilitator(lab)
    servers = [facilitated_node(lab, settler, program) for program in programs(lab, baseline)]
    ours, theirs = (paying(server, upstream) for server in servers)
    rounds = in_turns(lab, ours, theirs)
    for server in servers:
        until_idle(server)
    for counted in (upstream, settler):
        counted.check_count(ours.answered + theirs.answered, len(ours.runs) + len(theirs.runs))
    return [per_second("paid requests", PEER, rounds, TARGET)]


ROWS: dict[str, Callable[[Lab, Path], list[Figure]]] = {"hits": hits, "misses": misses, "paid": paid}
