"""Figures, and the table that shows them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass(frozen=True)
class Sample:
    """What one server did in one round."""

    requests: int
    seconds: float
    cpu_seconds: float
    p50_ms: float
    p99_ms: float

    @property
    def per_second(self) -> float:
        return self.requests / self.seconds

    @property
    def per_cpu_second(self) -> float:
        # The kernel counts CPU time in hundredths of a second.
        return self.requests / max(self.cpu_seconds, 0.01)


Rounds = Sequence[tuple[Sample, Sample]]
"""Ours and the peer's, round by round."""


@dataclass(frozen=True)
class Figure:
    """One line of the table."""

    work: str
    result: str
    target: str
    met: bool
    peer: str = ""
    ours: str = ""
    theirs: str = ""


def describe(samples: Sequence[Sample], measure: Callable[[Sample], float]) -> str:
    p50, p99 = median(s.p50_ms for s in samples), median(s.p99_ms for s in samples)
    busy = median(s.cpu_seconds / s.seconds for s in samples)
    return f"{median(map(measure, samples)):,.0f} ({p50:.1f} / {p99:.1f} ms, {busy:.0%} busy)"


def compare(
    work: str,
    peer: str,
    rounds: Rounds,
    measure: Callable[[Sample], float],
    target: float | None,
    at_most: bool = False,
) -> Figure:
    """The median, and the range, of each round's own ratio."""
    ratios = [measure(ours) / measure(theirs) for ours, theirs in rounds]
    ratio = median(ratios)
    return Figure(
        work,
        result=f"{ratio:.2f}{TIMES} ({min(ratios):.2f} to {max(ratios):.2f})",
        target="" if target is None else f"{'at most' if at_most else 'at least'} {target:g}{TIMES}",
        met=target is None or (ratio <= target if at_most else ratio >= target),
        peer=peer,
        ours=describe([ours for ours, _ in rounds], measure),
        theirs=describe([theirs for _, theirs in rounds], measure),
    )


def per_cpu_second(work: str, peer: str, rounds: Rounds, target: float | None) -> Figure:
    return compare(f"{work}, per CPU second", peer, rounds, lambda sample: sample.per_cpu_second, target)


def per_second(work: str, peer: str, rounds: Rounds, target: float | None) -> Figure:
    return compare(f"{work}, a second", peer, rounds, lambda sample: sample.per_second, target)


def bounded(work: str, value: float, unit: str, limit: float) -> Figure:
    return Figure(work, f"{value:,.1f} {unit}", f"under {limit:,.0f} {unit}", value < limit)


def table(figures: Sequence[Figure]) -> str:
    """In Markdown, aligned for a terminal."""
    rows = [["Work", "Peer", "Result", "Target", "Ours (p50 / p99)", "Peer's (p50 / p99)"]]
    for figure in figures:
        target = figure.target and f"{figure.target}: {'met' if figure.met else 'MISSED'}"
        rows.append([figure.work, figure.peer, figure.result, target, figure.ours, figure.theirs])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
