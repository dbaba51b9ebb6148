"""Figure 6: GHZ states over a star."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from apcd.controller import APCController
from apcd.core.models.ghz.request import GHZRequest
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.plan import ModelName
from apcd.protocol.plans.steps import depth
from apcd.tools.figures.setup import (
    GOODPUT,
    MODELS,
    ROUNDS,
    evenly,
    finding,
    link,
    options_for,
    or_nan,
    per_model,
    sweep,
)
from apcd.tools.figures.sheet import Curves, Map, Series, Sheet

_ENTANGLED = 0.5  # A higher fidelity proves that all the parties are entangled.
_PARTIES = range(2, 11)
_DISTANCE = "distance per link (km)"
_LINK_TARGET = "per-link target"

_Swept = Mapping[ModelName, list[GHZPlan]]


def ghz_scaling() -> Sheet:
    distances, far, link_targets = evenly(5, 40, 8), evenly(5, 75, 8), evenly(0.8, 0.98, 37)
    by_parties = sweep(lambda parties, model: _plan(model, parties), _PARTIES)
    joint = sweep(lambda parties, model: _plan(model, parties, link_target=None, target=_ENTANGLED), _PARTIES)
    by_distance = sweep(lambda km, model: _plan(model, length_km=km), distances)
    by_target = sweep(lambda goal, model: _plan(model, link_target=goal), link_targets)
    chosen = [
        Series(
            f"{model} model, arms chosen for GHZ fidelity 0.5", list(map(_goodput, plans)), "dashed", colour
        )
        for colour, (model, plans) in enumerate(joint.items())
    ]

    def goodputs(title: str, label: str, x: Sequence[float], plans: _Swept, *more: Series) -> Curves:
        return Curves(title, label, GOODPUT, x, [*per_model(plans, _goodput), *more], log_y=True)

    def fidelities(title: str, label: str, x: Sequence[float], plans: _Swept) -> Curves:
        series = per_model(plans, lambda plan: plan.predicted.fidelity)
        threshold = Series("threshold of entanglement", [_ENTANGLED] * len(x), "threshold")
        return Curves(title, label, "GHZ fidelity", x, [*series, threshold])

    def feasibility(model: ModelName) -> Map:
        z = [
            [_goodput(_plan(model, parties, km, target=_ENTANGLED)) for km in far] for parties in range(2, 9)
        ]
        title = f"(d) {model} model; grey: fidelity < 0.5"
        return Map(title, _DISTANCE, "parties", GOODPUT, far, range(2, 9), z, log=True)

    def decay(model: ModelName) -> str:
        first, last = (_goodput(by_parties[model][index]) for index in (0, -1))
        return f"{first / last:.3g}×"

    def most_parties(plans: _Swept, model: ModelName) -> str:
        return str(max(len(plan.parties) for plan in plans[model] if plan.predicted.fidelity >= _ENTANGLED))

    def drift(model: ModelName) -> str:
        return " to ".join(f"{by_distance[model][index].predicted.fidelity:.3f}" for index in (0, -1))

    rounds = per_model(by_target, lambda plan: depth(plan.arms[0].steps) if plan.feasible else math.nan)
    return Sheet(
        "6. GHZ states: F0 = 0.80; 4 parties, 12 km a link and a per-link target of 0.85 unless swept",
        [
            [
                goodputs("(a)", "parties", _PARTIES, by_parties, *chosen),
                goodputs("(b)", _DISTANCE, distances, by_distance),
                goodputs("(c)", _LINK_TARGET, link_targets, by_target),
                feasibility(MODELS[0]),
            ],
            [
                fidelities("(a)", "parties", _PARTIES, by_parties),
                fidelities("(b)", _DISTANCE, distances, by_distance),
                Curves("(c)", _LINK_TARGET, ROUNDS, link_targets, rounds, counts=True),
                feasibility(MODELS[1]),
            ],
        ],
        [
            finding("fall in goodput from 2 to 10 parties", "exponential", decay),
            finding("most parties with fidelity above 0.5", "about 5", partial(most_parties, by_parties)),
            finding("the same with arms chosen jointly, of 10", "", partial(most_parties, joint)),
            finding("fidelity of 4 parties from 5 to 40 km", "stable", drift),
        ],
    )


def _plan(
    model: ModelName,
    parties: int = 4,
    length_km: float = 12.0,
    *,
    link_target: float | None = 0.85,
    target: float = 0.0,
) -> GHZPlan:
    links = [link(0, leaf, length_km=length_km, f0=0.8) for leaf in range(1, parties)]
    leaves = tuple(each.nodes[1] for each in links)
    request = GHZRequest(
        name="ghz", hub="0", leaves=leaves, target_fidelity=target, arm_target_fidelity=link_target
    )
    return APCController(links, options=options_for(model)).plan(request)


def _goodput(plan: GHZPlan) -> float:
    return or_nan(plan.predicted.goodput_hz)
