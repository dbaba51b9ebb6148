"""Executing a GHZ plan by Monte Carlo: the arms run as paths, and each set of pairs waits and is fused."""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from apcd.core.models.ghz.fusion import correlations
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.ghz.star import Star
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.protocol.plans.ghz import GHZPlan
from apcd.tools.simulator.execution import Spread, deliver, spread


class MeasuredGHZ(Struct, frozen=True, kw_only=True):
    pairs: int
    """Of each arm."""
    rate_hz: float
    rate_hz_se: float
    fidelity: float
    fidelity_se: float
    fidelity_spread: Spread
    makespan_s: float
    """The mean time to a state, calibration left out."""


def simulate_ghz(
    request: GHZRequest,
    network: Network,
    plan: GHZPlan,
    options: PlannerOptions,
    *,
    pairs: int,
    seed: int,
    advance: Callable[[float], object] = lambda pairs: None,
) -> MeasuredGHZ:
    """The options are the operational model's. The plan must have no passes, and be able to deliver."""
    routes, random = [network.route(arm.nodes) for arm in plan.arms], np.random.default_rng(seed)
    delivered = [
        deliver(route, arm.steps, options, pairs, random, lambda count: advance(count / len(routes)))
        for route, arm in zip(routes, plan.arms, strict=True)
    ]
    star = Star(request, routes, [arm.after for arm in plan.arms], options)
    done_s = star.finishing_times(np.array([seconds[None] for _, seconds in delivered]))
    parity, phase = np.array([correlations(*states.T) for states, _ in delivered]).swapaxes(0, 1)
    last_s = done_s.max(axis=0)
    fidelities = star.fuse(parity[:, None], phase[:, None], last_s - done_s)
    # Whether a fusion fails depends on nothing drawn above, so its chance need not be sampled.
    try_s = float(last_s.mean()) + star.fusion_s
    rate_hz = math.exp(star.log_fusion + star.log_duty) / try_s
    return MeasuredGHZ(
        pairs=pairs,
        rate_hz=rate_hz,
        rate_hz_se=rate_hz / try_s * float(last_s.std(ddof=1)) / math.sqrt(pairs),
        fidelity=float(fidelities.mean()),
        fidelity_se=float(fidelities.std(ddof=1)) / math.sqrt(pairs),
        fidelity_spread=spread(fidelities),
        makespan_s=try_s / math.exp(star.log_fusion),
    )
