"""A long local search for streams, as a yardstick. It shares only the simulation with the planner."""

import math
import random
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, get_args

from msgspec.structs import replace

from apcd.core.models.stream.run import Outcome, Run
from apcd.core.models.stream.stages import encode_stages
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import hardware_table
from apcd.errors import InputError
from apcd.protocol.plans.circuits import Rotation
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap

Steps = tuple[Step, ...]
_LENGTHS = ((12_000, 0.04), (50_000, 0.0), (200_000, 0.0))
"""The events of ever longer runs, and the part by which a change may trail in each and still go on."""
_PENALTIES = (2.0, 6.0, 30.0)
"""For missing the target, in turn. A mild one lets a plan change its tree before it mends its cut-offs."""


class _Place(NamedTuple):
    """A link or an inner node. The highest of a span makes the span's pairs, and these rounds follow."""

    step: Any
    height: float
    rounds: tuple[Rotation, ...] = ()


def improved(route: Route, options: PlannerOptions, target: float, steps: Steps, changes: int) -> Steps:
    """The fastest plan that meets the target, of those that so many random changes lead to."""
    table, chance, best = hardware_table(route, options), random.Random(0), steps

    @cache
    def run(steps: Steps, events: int) -> Outcome:
        started = Run(table, encode_stages(route.tree(steps)), seed=events, patience=events / 5)
        started.advance(events, events)
        return started.outcome()

    def score(steps: Steps, events: int, penalty: float) -> float:
        found = run(steps, events)
        lack = max(target + found.fidelity_error - found.state[0], 0.0) / (1.0 - target)
        return -math.log(found.seconds) - penalty * lack

    places, longest = _places(route, steps), _LENGTHS[-1][0]
    for change in range(changes):
        penalty, other = _PENALTIES[change * len(_PENALTIES) // changes], list(places)
        for _ in range(chance.choice((1, 1, 2, 3))):
            _change(route, other, run(steps, longest).seconds, chance)
        new = _steps(other)
        with suppress(InputError):
            if all(score(new, n, penalty) > score(steps, n, penalty) - slack for n, slack in _LENGTHS):
                places, steps = other, new
                best = max(best, new, key=lambda each: score(each, longest, _PENALTIES[-1] ** 2))
    return best


def _change(route: Route, places: list[_Place], pair_s: float, chance: random.Random) -> None:
    step, height, rounds = places[at := chance.randrange(len(places))]
    if chance.random() < 0.25:
        rounds = (*rounds[: chance.randint(0, len(rounds))], chance.choice(get_args(Rotation)))
        rounds = rounds[: len(rounds) - chance.randint(0, 1)]
    elif isinstance(step, Generate):
        link = route.links[at // 2]
        moved = (round(each * chance.lognormvariate(0.0, 0.4)) for each in step.qubits or ())
        qubits = tuple(min(max(each, 1), link.memory_qubits) for each in moved)
        step = replace(step, qubits=qubits, modes=min(link.modes, *qubits))
    elif chance.random() < 0.3:
        height = chance.uniform(1.1, len(route.links) + 1.0)
    elif chance.random() < 0.3:
        step = replace(step, asap=not step.asap)
    else:
        cutoff_s = (step.cutoff_s or pair_s) * chance.lognormvariate(0.0, 0.5)
        take = chance.choice(("oldest", "newest"))
        step = (
            replace(step, cutoff_s=cutoff_s, take=take)
            if chance.random() < 0.8
            else replace(step, cutoff_s=None)
        )
    places[at] = _Place(step, height, rounds)


def _places(route: Route, steps: Steps) -> list[_Place]:
    places: dict[int, _Place] = {}
    for branch in route.tree(steps).branches:  # A round comes straight after the step that it takes.
        if isinstance(branch.step, Purify):
            at, last = places.popitem()
            places[at] = last._replace(rounds=(*last.rounds, branch.step.rotation))
        else:
            places[2 * branch.middle - bool(branch.inputs)] = _Place(branch.step, branch.end - branch.start)
    return [places[at] for at in sorted(places)]


def _steps(places: Sequence[_Place], steps: Steps = (), purified: bool = False) -> Steps:
    top = max(range(len(places)), key=lambda at: places[at].height)
    step, _, rounds = places[top]
    if isinstance(step, Swap):
        purified |= bool(rounds)
        left = _steps(places[:top], steps, purified)
        steps = _steps(places[top + 1 :], left, purified)
        take = step.take if step.cutoff_s and not purified else "oldest"
        step = replace(step, left=len(left) - 1, right=len(steps) - 1, take=take)
    sources = enumerate(rounds, len(steps))
    return (*steps, step, *(Purify(keep=at, sacrifice=at, rotation=turn) for at, turn in sources))
