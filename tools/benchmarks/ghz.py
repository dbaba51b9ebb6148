"""The CPU time to plan a GHZ state, on synthetic stars of unequal arms."""

import random
import time
from collections.abc import Iterator

from apcd.controller import APCController
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.terminal import format_seconds
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import timed

# Each arm has to be purified to reach its part of the target.
_FIDELITY_PER_ARM = 0.96


def run(quick: bool) -> Iterator[Figure]:
    for parties in (10, 20) if quick else (10, 20, 40, 80):
        yield _star(parties, repeats=3 if quick else 15)


def _star(parties: int, repeats: int) -> Figure:
    chance, leaves = random.Random(parties), tuple(f"{arm}.0" for arm in range(parties - 1))
    links = [
        Link(
            name=f"hub-{leaf}",
            nodes=("hub", leaf),
            length_km=chance.uniform(5, 20),
            f0=chance.uniform(0.92, 0.96),
            efficiency=0.5,
            t2_s=1.0,
            p2=1e-3,
            p_meas=1e-3,
            t_2q_s=1e-5,
            memory_qubits=4,
        )
        for leaf in leaves
    ]
    request = GHZRequest(
        name="ghz", hub="hub", leaves=leaves, target_fidelity=_FIDELITY_PER_ARM ** len(leaves)
    )
    verdict = "" if APCController(links).plan(request).feasible else " (infeasible)"
    seconds = timed(lambda: APCController(links).plan(request), repeats, time.process_time)
    return Figure(f"{parties} parties, cold", format_seconds(seconds) + verdict)
