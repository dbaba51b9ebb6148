"""Which of a config's plans are executed, for how long, and how the results are set beside predictions."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct, structs
from rich.table import Table
from rich.text import Text

from apcd.commands.render import new_table
from apcd.config import Config
from apcd.controller import APCController
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.path import node_shortfall
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.protocol.plans.ghz import GHZPlan, GHZPrediction
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.protocol.plans.steps import Step
from apcd.terminal import format_duration, format_rate, format_seconds, printable
from apcd.tools.simulator.execution import Measured, simulate
from apcd.tools.simulator.ghz import MeasuredGHZ, simulate_ghz
from apcd.tools.simulator.plans import read_plans

_USUAL_PAIRS = 20_000
_RAW_PAIRS_PER_S = 1e7
_USUAL_RAW_PAIRS = 1e8
_MOST_RAW_PAIRS = 1e12
_MOST_PAIRS_HELD = 10_000_000

_Predicted = Prediction | GHZPrediction
_Measured = Measured | MeasuredGHZ


class Comparison(Struct, frozen=True):
    path: str
    predicted: _Predicted
    measured: _Measured


class Skipped(NamedTuple):
    path: str
    why: str


class Trial(NamedTuple):
    path: str
    predicted: _Predicted
    pairs: int
    execute: Callable[..., _Measured]
    share: float = 1.0
    warning: str | None = None

    def run(self, seed: int, advance: Callable[[float], object]) -> Comparison:
        measured = self.execute(pairs=self.pairs, seed=seed, advance=advance)
        if isinstance(measured, Measured):  # As in the prediction, the key rate reflects the share.
            measured = structs.replace(measured, secret_key_hz=measured.secret_key_hz * self.share)
        return Comparison(self.path, self.predicted, measured)


def trials(config: Config, file: Path | None, pairs: int | None) -> list[Trial | Skipped]:
    """For the plans in ``file``, or else for the config's best plans."""
    if file is not None:
        given, others = read_plans(file, config)
        found = [
            _trial(each.request.name, each.route, each.steps, each.predicted, config, pairs) for each in given
        ]
        return [*found, *(Skipped(name, "only the plans of paths are read from a file") for name in others)]
    controller = APCController.from_config(config)
    planned: list[Trial | Skipped] = []
    for plan, request in zip(controller.plan_all(), config.requests, strict=True):
        if isinstance(plan, Plan):
            trial = _trial(plan.path, controller.route(plan), plan.steps, plan.predicted, config, pairs)
            planned.append(trial._replace(share=plan.share) if isinstance(trial, Trial) else trial)
        elif isinstance(plan, GHZPlan) and isinstance(request, GHZRequest):
            planned.append(_ghz_trial(plan, request, config, pairs))
        else:
            planned.append(Skipped(plan.path, "a CV plan's prediction has no approximation to check"))
    return planned


def _trial(
    name: str, route: Route, steps: tuple[Step, ...], predicted: Prediction, config: Config, pairs: int | None
) -> Trial | Skipped:
    if down := [link.name for link in route.links if not link.up]:
        return Skipped(name, f"link {down[0]!r} is down")
    if lacking := node_shortfall(route, route.tree(steps)):
        return Skipped(name, f"it {lacking}")
    execute = partial(simulate, route, steps, _as_run(config))
    return _if_affordable(name, predicted, execute, _raw_pairs(route, steps, config), pairs)


def _ghz_trial(plan: GHZPlan, request: GHZRequest, config: Config, pairs: int | None) -> Trial | Skipped:
    if plan.reason and plan.predicted.makespan_s is None:
        return Skipped(plan.path, plan.reason)
    if plan.passes:
        return Skipped(plan.path, "its stabiliser passes are an estimate, with no circuit to execute")
    if pairs and pairs * len(plan.arms) > _MOST_PAIRS_HELD:
        return Skipped(plan.path, f"the pairs of all its arms may number {_MOST_PAIRS_HELD:,} at most")
    raw_pairs = sum(_raw_pairs(config.network.route(arm.nodes), arm.steps, config) for arm in plan.arms)
    execute = partial(simulate_ghz, request, config.network, plan, _as_run(config))
    return _if_affordable(plan.path, plan.predicted, execute, raw_pairs, pairs)


def _as_run(config: Config) -> PlannerOptions:
    """Hardware has the operational model's laws of noise, whichever model chose the steps."""
    return structs.replace(config.planner, model="operational")


def _raw_pairs(route: Route, steps: tuple[Step, ...], config: Config) -> float:
    return path_model(route, steps, _as_run(config)).predict(route.links, 0.0).raw_pairs


def _if_affordable(
    name: str, predicted: _Predicted, execute: Callable[..., _Measured], raw_pairs: float, pairs: int | None
) -> Trial | Skipped:
    """Work beyond the usual is done only when ``pairs`` asks for it, and then with a warning."""
    count = pairs or max(min(_USUAL_PAIRS, int(_USUAL_RAW_PAIRS / raw_pairs)), 2)
    if (work := count * raw_pairs) <= _USUAL_RAW_PAIRS:
        return Trial(name, predicted, count, execute)
    cost = f"{count:,} pairs take about {work:.1e} raw pairs"
    if work > _MOST_RAW_PAIRS:
        return Skipped(name, f"{cost}, and the limit is {_MOST_RAW_PAIRS:.0e}")
    cost += f", or some {format_duration(work / _RAW_PAIRS_PER_S)}"
    if not pairs:
        return Skipped(name, f"{cost}; --pairs {count} runs it even so")
    return Trial(name, predicted, count, execute, warning=cost)


def comparison_table(results: Iterable[Comparison]) -> Table:
    table = new_table("path", "", ">predicted", ">measured", ">standard error", ">5% to 95% of pairs")
    for result in results:
        predicted, measured = result.predicted, result.measured
        fidelities = measured.fidelity_spread
        waits = measured.waiting_time_s if isinstance(measured, Measured) else None
        table.add_row(
            Text(printable(result.path), "bold"),
            "fidelity",
            f"{predicted.fidelity:.4f}",
            f"{measured.fidelity:.4f}",
            f"{measured.fidelity_se:.1g}",
            f"{fidelities.p05:.4f} to {fidelities.p95:.4f}",
        )
        rates = (predicted.rate_hz, measured.rate_hz, measured.rate_hz_se)
        table.add_row(Text(f"{measured.pairs:,} pairs", "dim"), "rate", *map(format_rate, rates))
        mean_s = measured.makespan_s
        seconds = (predicted.makespan_s, mean_s, mean_s * measured.rate_hz_se / measured.rate_hz)
        table.add_row(
            "",
            "waiting time",
            *map(format_seconds, seconds),
            f"{format_seconds(waits.p05)} to {format_seconds(waits.p95)}" if waits else "",
            end_section=True,
        )
    return table
