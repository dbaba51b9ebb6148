"""Figures 1 to 5: pairs over one hop and over three."""

import math
from collections.abc import Callable
from functools import partial

from apcd.core.network.topology import Route
from apcd.protocol.plans.circuits import Protocol
from apcd.protocol.plans.plan import ModelName, Plan
from apcd.tools.figures.path_sweep import PathSweep, feasible_depth
from apcd.tools.figures.setup import (
    GOODPUT,
    MODELS,
    ROUNDS,
    chain,
    edge,
    evenly,
    finding,
    or_nan,
    plan_path,
    predict_static,
)
from apcd.tools.figures.sheet import Curves, Finding, Map, Series, Sheet

_TARGET = "target fidelity"
# The captions' ranges of targets end before the limits of this hardware, so these go further.
_TARGETS = evenly(0.84, 1.0, 129)
_DEJMPS: list[tuple[Protocol, int]] = [("dejmps", rounds) for rounds in range(4)]
_BBPSSW = ("bbpssw",)


def goodput_against_target() -> Sheet:
    route = chain(1, length_km=15, f0=0.85, t2_s=0.1)
    swept = PathSweep(_TARGET, _TARGETS, lambda goal: (route, goal), recipes=_DEJMPS, claim=(0.885, "limit"))
    return Sheet(
        "1. Goodput against the target: one hop of 15 km, F0 = 0.85, T2 = 100 ms",
        [[swept.goodput("(a)"), swept.rounds("(b)"), swept.fidelity("(c)")]],
        [
            finding("highest feasible target", "0.885", partial(_highest_target, route)),
            finding("the same with BBPSSW alone", "", partial(_highest_target, route, protocols=_BBPSSW)),
            finding("rounds for targets up to 0.92", "0 to 4", partial(swept.depths, up_to=0.92)),
        ],
    )


def noise_cliff() -> Sheet:
    def route(error: float) -> Route:
        return chain(3, length_km=8, f0=0.93, p1=error, p2=error, p_meas=error)

    def static_fidelity(error: float, rounds: int) -> float:
        return predict_static(route(error), "dejmps", rounds, 0.0).fidelity

    def cliff(model: ModelName, **options: object) -> str:
        return f"{swept.last_feasible(model, 1e-4, 0.1, **options):.2g}"

    def goodputs(model: ModelName) -> str:
        rates = [plan.predicted.goodput_hz for plan in swept.plans[model] if plan.feasible]
        return f"{min(rates):.0f} to {max(rates):.0f}"

    swept = PathSweep(
        "gate and measurement error ε",
        evenly(1e-4, 3e-2, 41, log=True),
        lambda error: (route(error), 0.85),
        recipes=_DEJMPS,
        log_x=True,
        claim=(1e-3, "cliff"),
    )
    by_depth = [
        Series(f"ε = {error:g}", [static_fidelity(error, rounds) for rounds in range(7)], "dotted", colour)
        for colour, error in enumerate((1e-3, 1e-2, 3e-2))
    ]
    harmful = edge(lambda error: static_fidelity(error, 1) > static_fidelity(error, 0), 1e-4, 0.1)
    return Sheet(
        "2. The noise cliff: three hops of 8 km, F0 = 0.93, target 0.85",
        [
            [swept.fidelity("(a)"), swept.goodput("(b)")],
            [swept.rounds("(c)"), Curves("(d) static DEJMPS", ROUNDS, "fidelity", range(7), by_depth)],
        ],
        [
            finding("unpurified fidelity at ε = 0.0001", "0.80", partial(_unpurified, route(1e-4))),
            finding("highest feasible ε", "0.001", cliff),
            finding("the same with BBPSSW alone", "", partial(cliff, protocols=_BBPSSW)),
            finding("goodput before the cliff (1/s)", "100 to 500", goodputs),
            finding("rounds before the cliff", "1 to 4", swept.depths),
            Finding("ε from which r = 0 beats r = 1", "beyond the cliff", f"{harmful:.2g}"),
        ],
    )


def distance_and_target() -> Sheet:
    distances, targets = evenly(5, 60, 12), evenly(0.86, 0.99, 14)
    quantities: dict[str, Callable[[Plan], float]] = {
        GOODPUT: lambda plan: or_nan(plan.predicted.goodput_hz),
        ROUNDS: feasible_depth,
        "fidelity": lambda plan: plan.predicted.fidelity if plan.feasible else math.nan,
    }

    def route(length_km: float) -> Route:
        return chain(1, length_km=length_km, f0=0.9, t2_s=0.08)

    def maps(model: ModelName) -> list[Map]:
        grid = [[plan_path(route(km), target, model) for km in distances] for target in targets]
        return [
            Map(
                f"({letter}) {model} model",
                "distance (km)",
                _TARGET,
                label,
                distances,
                targets,
                [list(map(value, plans)) for plans in grid],
                log=label == GOODPUT,
            )
            for letter, (label, value) in zip("abc", quantities.items(), strict=True)
        ]

    return Sheet(
        "3. Distance and target: one hop, F0 = 0.90, T2 = 80 ms. Grey is infeasible",
        [maps(model) for model in MODELS],
        [
            finding("highest feasible target at 5 km", "", partial(_highest_target, route(5))),
            finding(
                "the same at 60 km", "below 0.93, by its grey cells", partial(_highest_target, route(60))
            ),
        ],
    )


def coherence_threshold() -> Sheet:
    def route(t2_ms: float) -> Route:
        return chain(3, length_km=8, f0=0.92, t2_s=t2_ms / 1e3)

    def threshold(model: ModelName, **options: object) -> str:
        return f"{swept.last_feasible(model, 1e3, 0.1, **options):.2g} ms"

    swept = PathSweep(
        "T2 (ms)",
        evenly(1, 1000, 61, log=True),
        lambda t2_ms: (route(t2_ms), 0.76),
        without_cutoffs=True,
        log_x=True,
        claim=(9.0, "threshold"),
    )
    return Sheet(
        "4. The T2 threshold: three hops of 8 km, F0 = 0.92, target 0.76",
        [[swept.goodput("(a)"), swept.rounds("(b)"), swept.fidelity("(c)")]],
        [
            finding("unpurified fidelity as T2 → ∞", "0.77", partial(_unpurified, route(math.inf))),
            finding("lowest feasible T2", "9 ms", threshold),
            Finding("the same without cut-offs", "", "", threshold("operational", cutoffs=False)),
            finding("the same with swaps alone", "", partial(threshold, cutoffs=False, max_rounds=0)),
            finding("rounds where feasible", "0", swept.depths),
        ],
    )


def protocol_choice() -> Sheet:
    route = chain(1, length_km=15, f0=0.85, t2_s=0.15)
    protocols: list[Protocol] = ["dejmps", "bbpssw"]
    recipes = [(protocol, rounds) for protocol in protocols for rounds in (1, 2)]
    swept = PathSweep(_TARGET, _TARGETS, lambda goal: (route, goal), recipes=recipes)

    def after(rounds: int) -> str:
        return ", ".join(f"{predict_static(route, each, rounds, 0.0).fidelity:.3f}" for each in protocols)

    return Sheet(
        "5. Protocol and depth: one hop of 15 km, F0 = 0.85, T2 = 150 ms",
        [[swept.goodput("(a)"), swept.fidelity("(b)"), swept.rounds("(c)")]],
        [
            finding("rounds for targets up to 0.91", "0 to 5", partial(swept.depths, up_to=0.91)),
            Finding("DEJMPS and BBPSSW after one round", "nearly equal", after(1)),
            Finding("the same after two", "nearly equal", after(2)),
        ],
    )


def _highest_target(route: Route, model: ModelName, **options: object) -> str:
    return f"{edge(lambda target: plan_path(route, target, model, **options).feasible, 0.5, 1.0):.3f}"


def _unpurified(route: Route, model: ModelName) -> str:
    return f"{plan_path(route, 0.0, model, max_rounds=0, cutoffs=False).predicted.fidelity:.3f}"
