"""Executing a plan by Monte Carlo, and summing up the pairs that it delivers."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from msgspec import Struct, structs

from apcd.core.evaluation.predictor import Predictor
from apcd.core.evaluation.simulation import Simulation
from apcd.core.network.link import Bell
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics import maps
from apcd.core.physics.hardware import Table, hardware_table
from apcd.core.plans.plan import Step
from apcd.core.plans.program import KIND, encode
from apcd.core.plans.steps import modes_used, streams
from apcd.core.streaming.run import Run, standard_error
from apcd.core.streaming.stages import encode_stages
from apcd.core.validation.errors import InputError

_FIRST_DRAW, _LARGEST_DRAW = 1 << 14, 1 << 20
# Inputs that come in step with their attempts can miss a cut-off for ever, which no prediction shows.
_PATIENCE, _PATIENCE_PER_RAW_PAIR = 3e7, 1000


class Spread(Struct, frozen=True):
    """Over single delivered pairs."""

    sd: float
    p05: float
    p50: float
    p95: float


class Measured(Struct, frozen=True, kw_only=True):
    pairs: int
    rate_hz: float
    rate_hz_se: float
    fidelity: float
    fidelity_se: float
    secret_key_hz: float
    bell: Bell
    fidelity_spread: Spread
    waiting_time_s: Spread
    makespan_s: float
    """The mean time to a pair, calibration left out."""


def simulate(
    route: Route,
    steps: Sequence[Step],
    options: PlannerOptions,
    *,
    pairs: int,
    seed: int,
    advance: Callable[[int], object] = lambda pairs: None,
) -> Measured:
    """The plan must be able to deliver pairs: see ``plans.check_runnable``."""
    if pairs < 2:
        raise InputError(f"pairs must be at least 2 for a standard error, not {pairs}")
    duty = math.prod(link.duty for link in route.links)
    if not streams(steps):
        return _summary(*deliver(route, steps, options, pairs, np.random.default_rng(seed), advance), duty)
    states, seconds = _stream(route, steps, options, pairs, seed, advance)
    measured = _summary(states, seconds, duty)
    rate_hz_se = measured.rate_hz * standard_error(seconds) / float(seconds.mean())
    return structs.replace(measured, rate_hz_se=rate_hz_se, fidelity_se=standard_error(states[:, 0]))


def _stream(
    route: Route,
    steps: Sequence[Step],
    options: PlannerOptions,
    pairs: int,
    seed: int,
    advance: Callable[[int], object],
) -> tuple[Table, Table]:
    run = Run(hardware_table(route, options), encode_stages(route, steps), seed, patience=_PATIENCE / 10)
    last_pair = 0
    while (before := run.delivered) < pairs:
        run.advance(run.events + _LARGEST_DRAW, pairs)
        advance(run.delivered - before)
        last_pair = run.events if run.delivered > before else last_pair
        if run.is_swamped or run.events - last_pair > _PATIENCE:
            raise InputError("the plan delivers next to no pair: is a cutoff_s too short?")
    states, seconds = run.pairs()
    if not seconds.any():
        raise InputError(f"all {pairs} pairs came at the same moment: a rate needs more of them")
    return states[:pairs], seconds[:pairs]


def deliver(
    route: Route,
    steps: Sequence[Step],
    options: PlannerOptions,
    pairs: int,
    random: np.random.Generator,
    advance: Callable[[int], object] = lambda pairs: None,
) -> tuple[Table, Table]:
    """The Bell weights of each delivered pair, and the seconds that each took."""
    program = encode(route, steps)
    used = modes_used(steps)
    links = tuple(link.multiplexed(used[link.name]) for link in route.links)
    run = Simulation(hardware_table(Route(route.nodes, links), options), program, pairs, random)
    patience = _PATIENCE + _PATIENCE_PER_RAW_PAIR * _raw_pairs(route, steps, options)
    draws, fruitless = _FIRST_DRAW, 0
    while run.delivered < pairs:
        count = run.run(draws)
        advance(count)
        draws, fruitless = min(2 * draws, _LARGEST_DRAW), 0 if count else fruitless + draws
        if fruitless > patience:
            cut = [
                str(index)
                for index in np.flatnonzero(
                    (program.settings < math.inf) & (program.code[:, KIND] != maps.GENERATE)
                )
            ]
            raise InputError(
                f"the plan delivers no pair: the cutoff_s of step {' or '.join(cut)} is hardly ever met"
            )
    return run.states, run.seconds


def _raw_pairs(route: Route, steps: Sequence[Step], options: PlannerOptions) -> float:
    predicted = Predictor(route, steps, structs.replace(options, model="operational")).predict(
        route.links, 0.0
    )
    return predicted.raw_pairs if predicted.makespan_s else 0.0


def _summary(states: Table, seconds: Table, duty: float = 1.0) -> Measured:
    a, b, c, d = states.mean(axis=0).tolist()
    fidelities, times = spread(states[:, 0]), spread(seconds)
    rate_hz, root_pairs = duty / float(seconds.mean()), math.sqrt(len(seconds))
    return Measured(
        pairs=len(seconds),
        rate_hz=rate_hz,
        rate_hz_se=rate_hz * rate_hz / duty * times.sd / root_pairs,
        fidelity=a,
        fidelity_se=fidelities.sd / root_pairs,
        secret_key_hz=rate_hz * maps.secret_fraction((a, b, c, d)),
        bell=(a, b, c, d),
        fidelity_spread=fidelities,
        waiting_time_s=times,
        makespan_s=float(seconds.mean()),
    )


def spread(values: Table) -> Spread:
    return Spread(float(values.std(ddof=1)), *np.percentile(values, (5, 50, 95)).tolist())
