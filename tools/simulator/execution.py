"""Executing the plan of a path or of a GHZ state by Monte Carlo."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import structs

from apcd.core.kernels.records import Floats
from apcd.core.models.ghz.fusion import correlations
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.ghz.star import Star
from apcd.core.models.grid.model import GridModel
from apcd.core.models.registry import path_model
from apcd.core.models.stream.run import Run
from apcd.core.models.stream.stages import encode_stages
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.physics.hardware import hardware_table
from apcd.errors import InputError
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.plan import Plan
from apcd.protocol.plans.steps import Step, streams
from apcd.tools.execute.executor import Advance, Executor, NotExecuted
from apcd.tools.execute.measured import Measured, summarise
from apcd.tools.execute.plan_file import as_run
from apcd.tools.simulator.monte_carlo import fill

_EVENTS_AT_A_TIME = 1 << 20  # So that the progress bar moves, and Ctrl-C need not wait.
# Inputs that come in step with their attempts can miss a cut-off for ever, which no prediction shows.
_PATIENCE, _PATIENCE_PER_RAW_PAIR = 3e7, 1000
_MOST_PAIRS_HELD = 10_000_000
"""The pairs of all arms are in memory at once, at about 100 bytes each."""


class Simulator(Executor):
    usual_pairs = 20_000  # They give the rate to better than 1%.
    raw_pairs_per_s = 1e7
    most_unasked, most_raw_pairs = 1e8, 1e12  # Ten seconds, and a day.

    def prepare(self, plan: Plan | GHZPlan, pairs: int | None) -> tuple[Plan | GHZPlan, float]:
        if len(plan.arms) > 1 and (pairs or 0) * len(plan.arms) > _MOST_PAIRS_HELD:
            raise NotExecuted(f"the pairs of all its arms may number {_MOST_PAIRS_HELD:,} at most")
        raw_pairs, options = 0.0, as_run(self.config.planner)
        for arm in plan.arms:
            route = self.config.network.route(arm.nodes)
            raw_pairs += path_model(route, arm.steps, options).predict(route.links, 0.0).raw_pairs
        return plan, raw_pairs

    def run(self, plan: Plan | GHZPlan, pairs: int, seed: int, advance: Advance) -> Measured:
        network, options, request = self.config.network, self.config.planner, self.requests[plan.path]
        kept = self.kept.get(plan.path, 1.0)
        if isinstance(plan, Plan):
            route = network.route(plan.nodes)
            return simulate(route, plan.steps, options, pairs=pairs, seed=seed, advance=advance, kept=kept)
        assert isinstance(request, GHZRequest)
        return simulate_ghz(
            request, network, plan, options, pairs=pairs, seed=seed, advance=advance, kept=kept
        )


def simulate(
    route: Route,
    steps: Sequence[Step],
    options: PlannerOptions,
    *,
    pairs: int,
    seed: int,
    advance: Advance = lambda pairs: None,
    kept: float = 1.0,
) -> Measured:
    """The plan must be able to deliver pairs: see ``check_runnable``."""
    if pairs < 2:
        raise InputError(f"pairs must be at least 2 for a standard error, not {pairs}")
    duty = kept * math.prod(link.duty for link in route.links)
    draw = _stream if streams(steps) else _one_at_a_time
    return summarise(*draw(route, steps, options, pairs, seed, advance), duty, streamed=streams(steps))


def simulate_ghz(
    request: GHZRequest,
    network: Network,
    plan: GHZPlan,
    options: PlannerOptions,
    *,
    pairs: int,
    seed: int,
    advance: Advance = lambda pairs: None,
    kept: float = 1.0,
) -> Measured:
    """The arms run as paths, and each set of pairs waits and is fused. The plan must have no passes."""
    routes, random = [network.route(arm.nodes) for arm in plan.arms], np.random.default_rng(seed)
    delivered = [
        _one_at_a_time(route, arm.steps, options, pairs, random, lambda count: advance(count / len(routes)))
        for route, arm in zip(routes, plan.arms, strict=True)
    ]
    star = Star(request, routes, [arm.after for arm in plan.arms], as_run(options))
    done_s = star.finishing_times(np.array([seconds[None] for _, seconds in delivered]))
    parity, phase = np.array([correlations(*states.T) for states, _ in delivered]).swapaxes(0, 1)
    last_s = done_s.max(axis=0)
    fidelities = star.fuse(parity[:, None], phase[:, None], last_s - done_s)
    # Whether a fusion fails depends on nothing drawn above, so its chance need not be sampled.
    seconds = (last_s.ravel() + star.fusion_s) / math.exp(star.log_fusion)
    measured = summarise(fidelities.reshape(-1, 1), seconds, kept * math.exp(star.log_duty))
    return structs.replace(measured, waiting_time_s=None)


def _stream(
    route: Route, steps: Sequence[Step], options: PlannerOptions, pairs: int, seed: int, advance: Advance
) -> tuple[Floats, Floats]:
    run = Run(hardware_table(route, options), encode_stages(route.tree(steps)), seed, patience=_PATIENCE / 10)
    last_pair = 0
    while (before := run.delivered) < pairs:
        run.advance(run.events + _EVENTS_AT_A_TIME, pairs)
        advance(run.delivered - before)
        last_pair = run.events if run.delivered > before else last_pair
        if run.is_swamped or run.events - last_pair > _PATIENCE:
            raise InputError("the plan delivers next to no pair: is a cutoff_s too short?")
    states, seconds = run.pairs()
    if not seconds.any():
        raise InputError(f"all {pairs} pairs came at the same moment: a rate needs more of them")
    return states[:pairs], seconds[:pairs]


def _one_at_a_time(
    route: Route,
    steps: Sequence[Step],
    options: PlannerOptions,
    pairs: int,
    seed: int | np.random.Generator,
    advance: Advance,
) -> tuple[Floats, Floats]:
    """The Bell weights of each delivered pair, and the seconds that each took."""
    model = GridModel(route, route.tree(steps), as_run(options))
    predicted = model.predict(route.links, 0.0)
    patience = _PATIENCE + _PATIENCE_PER_RAW_PAIR * (predicted.raw_pairs if predicted.makespan_s else 0.0)
    states, seconds, fruitless = np.empty((pairs, 4)), np.empty(pairs), 0
    for count, draws in fill(
        model.table(route.links), model.encoded, np.random.default_rng(seed), states, seconds
    ):
        advance(count)
        fruitless = 0 if count else fruitless + draws
        if fruitless > patience:
            cut = [str(index) for index, step in enumerate(steps) if step.cutoff_s is not None]
            raise InputError(
                f"the plan delivers no pair: the cutoff_s of step {' or '.join(cut)} is hardly ever met"
            )
    return states, seconds
