"""Executing a plan by Monte Carlo, and summing up the pairs that it delivers."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from msgspec import Struct, structs

from apcd.core.kernels.records import Floats
from apcd.core.models.grid.model import GridModel
from apcd.core.models.stream.run import Run, standard_error
from apcd.core.models.stream.stages import encode_stages
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import hardware_table
from apcd.errors import InputError
from apcd.protocol.plans import maps
from apcd.protocol.plans.maps import Bell
from apcd.protocol.plans.steps import Step, streams
from apcd.tools.simulator.monte_carlo import MonteCarlo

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
) -> tuple[Floats, Floats]:
    run = Run(hardware_table(route, options), encode_stages(route.tree(steps)), seed, patience=_PATIENCE / 10)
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
) -> tuple[Floats, Floats]:
    """The Bell weights of each delivered pair, and the seconds that each took."""
    model = GridModel(route, route.tree(steps), structs.replace(options, model="operational"))
    run, predicted = (
        MonteCarlo(model.table(route.links), model.encoded, pairs, random),
        model.predict(route.links, 0.0),
    )
    patience = _PATIENCE + _PATIENCE_PER_RAW_PAIR * (predicted.raw_pairs if predicted.makespan_s else 0.0)
    draws, fruitless = _FIRST_DRAW, 0
    while run.delivered < pairs:
        count = run.run(draws)
        advance(count)
        draws, fruitless = min(2 * draws, _LARGEST_DRAW), 0 if count else fruitless + draws
        if fruitless > patience:
            cut = [str(index) for index, step in enumerate(steps) if step.cutoff_s is not None]
            raise InputError(
                f"the plan delivers no pair: the cutoff_s of step {' or '.join(cut)} is hardly ever met"
            )
    return run.states, run.seconds


def _summary(states: Floats, seconds: Floats, duty: float = 1.0) -> Measured:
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


def spread(values: Floats) -> Spread:
    return Spread(float(values.std(ddof=1)), *np.percentile(values, (5, 50, 95)).tolist())
