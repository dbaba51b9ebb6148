"""How fast a path is planned, beside the paper's planner in plain Python."""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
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

_MODELS: tuple[ModelName, ...] = ("paper", "operational")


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
    yield Figure(
        "8 links, secret key with cut-offs", format_seconds(_median(partial(_cold, chains.key_chain()), 5))
    )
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


def _median(work: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def _short_paths(what: str, cases: list[Case], gate_noise: GateNoise = "lumped") -> Figure:
    seconds = [_median(partial(_cold, case, "operational", gate_noise), 3) for case in cases]
    return Figure(
        what,
        f"median {format_seconds(statistics.median(seconds))}",
        f"slowest of {len(cases)}: {format_seconds(max(seconds))}",
    )


def _long_paths(links: int) -> Iterator[Figure]:
    case, tenfold = chains.backbone(links), chains.backbone(10 * links)
    baseline_s = _median(partial(baseline.plan, case[0], case[1].target_fidelity), 1)
    yield Figure(f"{links:,} links, plain Python", format_seconds(baseline_s))
    for model in _MODELS:
        cold_s, plan = _median(partial(_cold, case, model), 5), _cold(case, model)
        outcome = f"{'feasible' if plan.feasible else 'infeasible'}, fidelity {plan.predicted.fidelity:.3f}"
        yield Figure(
            f"{links:,} links, {model} model, cold",
            f"{format_seconds(cold_s)}, {outcome}",
            f"{baseline_s / cold_s:.0f}× plain Python",
        )
        change_s = _median(_replanner(case, model), 21)
        yield Figure(
            "  one link changes", format_seconds(change_s), f"{cold_s / change_s:.0f}× the cold plan"
        )
        tenfold_s = _median(partial(_cold, tenfold, model), 3)
        peak, tenfold_peak = _peak_bytes(case, model), _peak_bytes(tenfold, model)
        yield Figure(
            f"  {10 * links:,} links",
            f"{format_seconds(tenfold_s)}, {tenfold_peak / 1e6:.0f} MB",
            f"{tenfold_s / cold_s:.1f}× the time, {tenfold_peak / peak:.1f}× the memory",
        )


def _replanner(case: Case, model: ModelName) -> Callable[[], Plan]:
    (route, request), chance = case, random.Random(1)
    planner, links = OneAtATimePlanner(PlannerOptions(model=model)), list(route.links)
    planner.plan(route, request)

    def change_one() -> Plan:
        index = chance.randrange(len(links))
        links[index] = links[index].updated({"f0": chance.uniform(0.95, 0.98)})
        return planner.plan(Route(route.nodes, tuple(links)), request)

    return change_one


def _peak_bytes(case: Case, model: ModelName) -> int:
    tracemalloc.start()
    try:
        _cold(case, model)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _start_s(*, compiled: bool) -> float:
    with tempfile.TemporaryDirectory() as empty:
        environment = dict(os.environ) if compiled else os.environ | {"NUMBA_CACHE_DIR": empty}
        command = [sys.executable, "-c", "from apcd.kernels import load_kernels; load_kernels(lambda: None)"]
        return _median(partial(subprocess.run, command, env=environment, check=True), 1)
