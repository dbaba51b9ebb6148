"""How fast a path is planned, beside the paper's planner in plain Python."""

import os
import random
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

from apcd.core.models.grid import recent
from apcd.core.network.options import GateNoise, PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.protocol.plans.plan import ModelName, Plan
from apcd.terminal import format_seconds
from apcd.tools.benchmarks import baseline, chains
from apcd.tools.benchmarks.chains import Case
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import timed, times


def run(quick: bool) -> Iterator[Figure]:
    for links in (4, 8):
        chance = random.Random(links)
        cases = [chains.testbed(chance, links) for _ in range(10 if quick else 60)]
        yield _short_paths(f"{links} links, cold, feasible", [case for case in cases if _cold(case).feasible])
        if infeasible := [case for case in cases if not _cold(case).feasible]:
            yield _short_paths(f"{links} links, cold, infeasible and diagnosed", infeasible)
    chance, count = random.Random(0), 6 if quick else 40
    yield _short_paths(
        "6 to 8 links, fast dephasing", [chains.hard(chance, chance.randint(6, 8)) for _ in range(count)]
    )
    for links in (2, 3, 4, 8):
        cases = [chains.colour_centres(chance, links) for _ in range(count // 2)]
        yield _short_paths(f"{links} single-click links, one interface a node", cases, "circuit")
    yield from _long_paths(100 if quick else 1000)
    if not quick:
        yield Figure(
            "first start, compiling",
            format_seconds(_start_s(compiled=False)),
            f"{format_seconds(_start_s(compiled=True))} once cached",
        )


def _cold(case: Case, model: ModelName = "operational", gate_noise: GateNoise = "lumped") -> Plan:
    recent.forget()
    return OneAtATimePlanner(PlannerOptions(model=model, gate_noise=gate_noise)).plan(*case)


def _short_paths(what: str, cases: list[Case], gate_noise: GateNoise = "lumped") -> Figure:
    return times(what, [timed(partial(_cold, case, "operational", gate_noise), 3) for case in cases])


def _long_paths(links: int) -> Iterator[Figure]:
    case, tenfold = chains.backbone(links), chains.backbone(10 * links)
    plain_s = timed(partial(baseline.plan, case[0], case[1].target_fidelity))
    models: tuple[ModelName, ...] = ("paper", "operational")
    for model in models:
        cold_s, plan = timed(partial(_cold, case, model), 5), _cold(case, model)
        outcome = f"{'feasible' if plan.feasible else 'infeasible'}, fidelity {plan.predicted.fidelity:.3f}"
        yield Figure(
            f"{links:,} links, {model} model, cold",
            f"{format_seconds(cold_s)}, {outcome}",
            f"the paper's planner in plain Python {format_seconds(plain_s)}",
        )
    yield Figure("  one link changes", format_seconds(timed(_replanner(case), 21)))
    tenfold_s = timed(partial(_cold, tenfold), 3)
    yield Figure(
        f"  {10 * links:,} links", f"{format_seconds(tenfold_s)}, {_peak_bytes(tenfold) / 1e6:.0f} MB"
    )


def _replanner(case: Case) -> Callable[[], Plan]:
    (route, request), chance = case, random.Random(1)
    planner, links = OneAtATimePlanner(PlannerOptions()), list(route.links)
    planner.plan(route, request)

    def change_one() -> Plan:
        index = chance.randrange(len(links))
        links[index] = links[index].updated({"f0": chance.uniform(0.95, 0.98)})
        return planner.plan(Route(route.nodes, tuple(links)), request)

    return change_one


def _peak_bytes(case: Case) -> int:
    tracemalloc.start()
    try:
        _cold(case)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _start_s(*, compiled: bool) -> float:
    with tempfile.TemporaryDirectory() as empty:
        environment = dict(os.environ) if compiled else os.environ | {"NUMBA_CACHE_DIR": empty}
        command = [sys.executable, "-c", "from apcd.kernels import load_kernels; load_kernels(lambda: None)"]
        return timed(partial(subprocess.run, command, env=environment, check=True))
