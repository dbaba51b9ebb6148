"""How the benchmarks take times, and put a set of measurements into words."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import geometric_mean, median

from apcd.terminal import format_seconds
from apcd.tools.benchmarks.figure import Figure


def timed(
    work: Callable[[], object], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The median of the seconds that it takes."""
    seconds = []
    for _ in range(repeats):
        began = clock()
        work()
        seconds.append(clock() - began)
    return median(seconds)


def times(what: str, seconds: Sequence[float], reference: str = "") -> Figure:
    slowest = f"slowest of {len(seconds):,} {format_seconds(max(seconds))}"
    return Figure(what, f"median {format_seconds(median(seconds))}, {slowest}", reference)


def gains(what: str, ours: Sequence[float], rivals: Sequence[float]) -> Figure:
    """Our goodputs over a rival's, where the rival has any."""
    ratios = [our / rival for our, rival in zip(ours, rivals, strict=True) if rival]
    if not ratios:
        return Figure(what, "no comparison")
    mean = geometric_mean(ratios) if min(ratios) > 0.0 else 0.0
    measured = f"geometric mean {mean:.3f}×, least {min(ratios):.3f}×"
    return Figure(what, measured, f"which is feasible on {len(ratios)} of {len(ours)}")


def resident_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0]) * 1024 / 1e6


def megabytes(max_rss: int) -> float:
    return max_rss / 1e6 if sys.platform == "darwin" else max_rss * 1024 / 1e6
