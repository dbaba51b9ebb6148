"""The CPU time to plan a GHZ state, on synthetic stars of unequal arms."""

import random
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

from apcd.controller import APCController
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.protocol.plans.plan import ModelName
from apcd.terminal import format_seconds
from apcd.tools.benchmarks.figure import Figure

# Each arm has to be purified to reach its part of the target.
_FIDELITY_PER_ARM = 0.96


def run(quick: bool) -> Iterator[Figure]:
    repeats = 3 if quick else 15
    models: tuple[ModelName, ...] = ("operational", "paper")
    for model in models:
        yield _figure("10 parties", model, _Star(10, 1, model), repeats)
        yield _figure("10 parties, two links an arm", model, _Star(10, 2, model), repeats)
    yield _figure("10 parties, up to 2 passes", "paper", _Star(10, 1, "paper", max_passes=2), repeats)
    changing = _Star(10, 1, "operational")
    yield Figure("10 parties, one link changes (operational model)", _median(changing.replanner(), repeats))
    for parties in (20,) if quick else (20, 40, 80):
        yield _figure(f"{parties} parties", "operational", _Star(parties, 1, "operational"), 3)


class _Star:
    def __init__(self, parties: int, hops: int, model: ModelName, max_passes: int = 0) -> None:
        self._random = random.Random(parties)
        self._options = PlannerOptions(model=model)
        self._arms = [("hub", *(f"{arm}.{hop}" for hop in range(hops))) for arm in range(parties - 1)]
        self._links = [self._link(ends) for arm in self._arms for ends in pairwise(arm)]
        self._request = GHZRequest(
            name="ghz",
            hub="hub",
            leaves=tuple(arm[-1] for arm in self._arms),
            target_fidelity=_FIDELITY_PER_ARM ** (parties - 1),
            max_passes=max_passes,
        )

    def plan(self) -> bool:
        return APCController(self._links, options=self._options).plan(self._request).feasible

    def plan_arms_alone(self) -> None:
        controller = APCController(self._links, options=self._options)
        for nodes in self._arms:
            controller.plan(PathRequest(name=nodes[-1], nodes=nodes, target_fidelity=_FIDELITY_PER_ARM))

    def replanner(self) -> Callable[[], None]:
        controller = APCController(self._links, [self._request], self._options)

        def replan() -> None:
            controller.update(self._random.choice(self._links).name, f0=self._random.uniform(0.92, 0.96))
            controller.plan("ghz")

        return replan

    def _link(self, ends: tuple[str, str]) -> Link:
        return Link(
            name="-".join(ends),
            nodes=ends,
            length_km=self._random.uniform(5, 20),
            f0=self._random.uniform(0.92, 0.96),
            efficiency=0.5,
            t2_s=1.0,
            p2=1e-3,
            p_meas=1e-3,
            t_2q_s=1e-5,
            memory_qubits=4,
        )


def _figure(what: str, model: ModelName, star: _Star, repeats: int) -> Figure:
    verdict = "" if star.plan() else " (infeasible)"
    timed = partial(_median, repeats=repeats)
    return Figure(
        f"{what}, cold ({model} model)",
        timed(star.plan) + verdict,
        f"{timed(star.plan_arms_alone)} for the arms as separate paths",
    )


def _median(work: Callable[[], object], repeats: int) -> str:
    work()
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return format_seconds(statistics.median(seconds))
