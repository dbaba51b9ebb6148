"""The best streaming plan of a route.

Several walks on the queueing model each end at a draft, and these race. The one that promises most is
simulated, for longer each time, and tuned again for what the model has missed. Only the winner gets the run
that predictions rest on. All work is counted and the seeds are fixed, so one question always has one answer.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apcd.core.kernels.records import Rows, new_rows, view_of
from apcd.core.models.stream.run import FIDELITY_ERROR, MOST_EVENTS, RATE_ERROR, Outcome, Run, settled
from apcd.core.models.stream.stages import encode_stages
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import hardware_table, idealised
from apcd.core.physics.lines import GENERATE, PURIFY
from apcd.core.search.streaming.annealing import Place, Walk, anneal, noise
from apcd.core.search.streaming.queues import TINY, Flow
from apcd.core.search.streaming.room import room
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import CIRCUITS
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap

Steps = tuple[Step, ...]

_MOST_ROUNDS = 6  # In a row. With more, a run would see too few pairs to predict from.
_WALKERS, _HEAT = 3, 0.12
_WALKS, _TUNING = (70, 120, 250, 400, 600), 30
"""The changes for each place of a draft. Ever longer walks are made until the best two agree."""
_MOST_PLACES = 15  # A longer draft gets no more changes, since each costs more.
_AGREED, _HOPELESS = 0.015, 0.1  # In merit, and in noise above the target's.
_MODEL_ERROR, _HOPE = 0.06, 0.1
"""In rate: what a run's own error is weighed against, and what a draft may gain by its first run."""
_EVENTS, _EVENTS_A_PAIR = (25_000, 70_000), 200
"""Of a draft's first and second runs. They go on up to four times as long if pairs take more events."""
_MOST_RUNS, _IN_ALL = 20, (1_000_000, 8_000_000)  # Events, with a plan in hand, and without.
_SURE = 2.0
"""The standard errors by which a plan clears its target."""
_LOOSEST = 3.5
"""A plan is given up if the long run leaves more than this many times the errors that it aims for."""
_FRONTIER_POINTS, _FRONTIER_STEP = 6, 0.4  # Each takes a long run, and has a third less error than the last.


class _Entrant(NamedTuple):
    draft: Rows[Place]
    steps: Steps
    merit: float
    """The logarithm of the model's pairs or bits a second."""
    noise: float
    promise: float
    runs: int = 0


class StreamSearch:
    """For one set of link values."""

    def __init__(self, route: Route, options: PlannerOptions, *, secret_key: bool = False) -> None:
        self._route, table = route, hardware_table(route, options)
        protocol = next((name for name in ("dejmps", "bbpssw") if name in options.protocols), None)
        circuits = [place for place, circuit in enumerate(CIRCUITS) if circuit.protocol == protocol]
        most_rounds = min(options.max_rounds, _MOST_ROUNDS) if circuits else 0
        choices = (np.resize(circuits or 0, 4), most_rounds, options.cutoffs, secret_key)
        flows = new_rows(Flow, 2 * len(table) * (most_rounds + 1))
        self._walk = Walk(table, idealised(table, memory=True), *choices, flows, np.zeros(1, np.int64))
        # Walks start from a balanced tree without rounds, in which a few pairs can wait.
        self._start = start = new_rows(Place, 2 * len(table) - 1)
        nodes, modes = np.arange(1, len(table)), np.array([link.modes for link in route.links])
        start["height"][1::2], start["cutoff"] = 1 + (nodes & -nodes), 2.0 if options.cutoffs else math.inf
        start["modes"][::2], start["qubits"][::2] = modes, np.minimum(room(route), 2 * modes[:, None] + 6)
        start["asap"] = start["newest"] = True

    def best(self, target: float, to_beat: float) -> Steps | None:
        """``to_beat`` is in pairs or bits a second, without the links' duty. None if no plan is found."""
        field: list[_Entrant] = []
        for changes in _WALKS:
            field.append(self._annealed(self._start, noise(target), changes))
            field.sort(key=lambda each: each.promise)
            if len(field) > 1 and field[-2].promise >= field[-1].promise - _AGREED:
                break
        best, least, events = None, math.log(to_beat) if to_beat else -math.inf, 0
        for _ in range(_MOST_RUNS):
            field.sort(key=lambda each: each.promise)
            if not field or field[-1].promise <= least or events > _IN_ALL[best is None]:
                break
            outcome = self._run((one := field.pop()).steps, one.runs)
            events, is_long = events + outcome.events, one.runs == len(_EVENTS)
            merit = -math.log(outcome.seconds)
            merit += math.log(maps.secret_fraction(outcome.state) + TINY) if self._walk.secret_key else 0.0
            if merit == -math.inf or (is_long and not _is_precise(outcome)):
                continue
            if not is_long or outcome.state[0] - _SURE * outcome.fidelity_error < target:
                field += self._corrected(one, outcome, merit, target)
            elif merit - _SURE * outcome.rate_error > least:
                best, least = one.steps, merit + _AGREED
        return best

    def survey(self) -> Iterator[Steps]:
        """A few plans from the fastest to ever purer ones."""
        allowed = noise(0.0)
        for _ in range(_FRONTIER_POINTS):
            one = self._annealed(self._start, allowed, _WALKS[1])
            if one.noise <= allowed and _is_precise(self._run(one.steps, len(_EVENTS))):
                yield one.steps
            allowed = min(allowed, one.noise) - _FRONTIER_STEP

    def _corrected(self, one: _Entrant, outcome: Outcome, merit: float, target: float) -> Iterator[_Entrant]:
        """Tuned for the noise that the model has missed. If that fails or costs much, it also walks again."""
        error = outcome.fidelity_error  # The long run's will be its aim, or what its events can reach.
        long_error = max(min(error, FIDELITY_ERROR), error * math.sqrt(outcome.events / MOST_EVENTS))
        doubt = _SURE * long_error + 0.3 * one.runs * error
        allowed = one.noise + noise(target + doubt) - noise(outcome.state[0])
        new = self._annealed(one.draft, allowed, _TUNING)
        if new.noise <= allowed:
            missed = (merit - one.merit) / (1.0 + (outcome.rate_error / _MODEL_ERROR) ** 2)
            yield new._replace(promise=new.merit + missed, runs=min(one.runs + 1, len(_EVENTS)))
        if new.noise > allowed or new.merit < one.merit - _MODEL_ERROR:
            yield self._annealed(one.draft, allowed, _WALKS[1])

    def _annealed(self, draft: Rows[Place], allowed: float, changes: int) -> _Entrant:
        walkers, heat = (1, 0.0) if changes == _TUNING else (_WALKERS, _HEAT)
        best, drafts = (view_of(Place, bytearray(draft.tobytes() * n)) for n in (walkers, walkers + 1))
        anneal(
            self._walk,
            best,
            drafts,
            scores := np.zeros((walkers, 4)),
            changes * min(len(draft), _MOST_PLACES),
            heat,
            allowed,
        )
        draft, (merit, excess) = best[: len(draft)], scores[0, :2].tolist()
        # Near the target, a part in a hundred of noise costs up to five of the rate.
        promise = merit + _HOPE - 5.0 * max(excess, 0.0) if excess < _HOPELESS else -math.inf
        return _Entrant(draft, tuple(self._steps(draft)), merit, allowed + excess, promise)

    def _steps(self, draft: Rows[Place]) -> Iterator[Step]:
        flows = self._walk.flows[: len(draft) + draft["rounds"].sum()]
        fields = flows[["line", "modes", "cutoff_s", "newest"]].tolist()  # type: ignore[call-overload]
        for at, ((kind, circuit, left, right, _, middle, *_), modes, cutoff_s, newest) in enumerate(fields):
            if kind == GENERATE:
                qubits = tuple(flows["ends"]["qubits"][at].tolist())
                yield Generate(self._route.links[middle].name, modes=modes, qubits=qubits)
            elif kind == PURIFY:
                yield Purify.of(CIRCUITS[circuit], left, left)
            else:
                yield Swap(
                    node=self._route.nodes[middle],
                    left=left,
                    right=right,
                    cutoff_s=float(f"{cutoff_s:.3g}") if cutoff_s < math.inf else None,
                    asap=bool(flows["is_joined"][[left, right]].any()),
                    take="newest" if newest else "oldest",
                )

    def _run(self, steps: Steps, runs: int) -> Outcome:
        """Rivals share a seed, and so their luck. The long run has another, so no choice flatters it."""
        table, stages = self._walk.table, encode_stages(self._route.tree(steps))
        if runs == len(_EVENTS):
            return settled(table, stages)
        run = Run(table, stages, seed=runs, patience=(events := _EVENTS[runs]) / 4)
        run.advance(events, events)
        run.advance(4 * events, events // _EVENTS_A_PAIR)
        return run.outcome()


def _is_precise(outcome: Outcome) -> bool:
    return outcome.rate_error <= _LOOSEST * RATE_ERROR and outcome.fidelity_error <= _LOOSEST * FIDELITY_ERROR
