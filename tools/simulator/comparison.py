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
from apcd.core.network import Route
from apcd.core.plan import Plan, Prediction, Step
from apcd.core.predictor import Predictor
from apcd.terminal import format_rate, format_seconds, printable
from apcd.tools.simulator.execution import Measured, simulate
from apcd.tools.simulator.plans import read_plans

_USUAL_PAIRS = 20_000
# The executor makes about ten million raw pairs a second.
_USUAL_RAW_PAIRS = 1e8
_MOST_RAW_PAIRS = 1e12
_ONLY_PATHS = "only the plans of paths can be"


class Comparison(Struct, frozen=True):
    path: str
    predicted: Prediction
    measured: Measured


class Skipped(NamedTuple):
    path: str
    why: str


class Trial(NamedTuple):
    path: str
    predicted: Prediction
    pairs: int
    execute: Callable[..., Measured]

    def run(self, seed: int, advance: Callable[[int], object]) -> Comparison:
        return Comparison(
            self.path, self.predicted, self.execute(pairs=self.pairs, seed=seed, advance=advance)
        )


def trials(config: Config, file: Path | None, pairs: int | None) -> list[Trial | Skipped]:
    """For the plans in ``file``, or else for the config's best plans."""
    if file is not None:
        given, others = read_plans(file, config)
        found = [
            _trial(each.request.name, each.route, each.steps, each.predicted, config, pairs) for each in given
        ]
        return [*found, *(Skipped(name, _ONLY_PATHS) for name in others)]
    controller = APCController.from_config(config)
    return [
        _trial(plan.path, controller.route(plan), plan.steps, plan.predicted, config, pairs)
        if isinstance(plan, Plan)
        else Skipped(plan.path, _ONLY_PATHS)
        for plan in controller.plan_all()
    ]


def _trial(
    name: str, route: Route, steps: tuple[Step, ...], predicted: Prediction, config: Config, pairs: int | None
) -> Trial | Skipped:
    if down := [link.name for link in route.links if not link.up]:
        return Skipped(name, f"link {down[0]!r} is down")
    operational = structs.replace(config.planner, model="operational")
    raw_pairs = Predictor(route, steps, operational).predict(route.links, 0.0).raw_pairs
    most = _MOST_RAW_PAIRS if pairs else 10 * _USUAL_RAW_PAIRS
    pairs = pairs or max(min(_USUAL_PAIRS, int(_USUAL_RAW_PAIRS / raw_pairs)), 2)
    if pairs * raw_pairs > most:
        return Skipped(name, f"{pairs:,} pairs would take about {pairs * raw_pairs:.1e} raw pairs")
    return Trial(name, predicted, pairs, partial(simulate, route, steps, config.planner))


def comparison_table(results: Iterable[Comparison]) -> Table:
    table = new_table("path", "", ">predicted", ">measured", ">standard error", ">5% to 95% of pairs")
    for result in results:
        predicted, measured = result.predicted, result.measured
        fidelities, waits = measured.fidelity_spread, measured.waiting_time_s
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
        seconds = (predicted.makespan_s, 1.0 / measured.rate_hz, measured.rate_hz_se / measured.rate_hz**2)
        table.add_row(
            "",
            "waiting time",
            *map(format_seconds, seconds),
            f"{format_seconds(waits.p05)} to {format_seconds(waits.p95)}",
            end_section=True,
        )
    return table
