"""Which of a config's plans run on the testbed, and how the results are set beside predictions."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct, structs
from rich.table import Table
from rich.text import Text

from apcd.commands.render import new_table
from apcd.config import Config
from apcd.controller import APCController
from apcd.core.models.ghz.model import GHZModel
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.protocol.plans.ghz import GHZPlan, GHZPrediction
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.terminal import format_rate, printable
from apcd.tools.simulator.plans import check_runnable, read_plans
from apcd.tools.testbed.device import FUSION_GATES
from apcd.tools.testbed.execution import Measured, execute

_USUAL_PAIRS = 2000
_USUAL_RAW_PAIRS = 30_000
"""About ten seconds of work."""
_MOST_RAW_PAIRS = 1e9


class Comparison(Struct, frozen=True):
    path: str
    predicted: Prediction | GHZPrediction
    measured: Measured


class Skipped(NamedTuple):
    path: str
    why: str


class Trial(NamedTuple):
    config: Config
    plan: Plan | GHZPlan
    pairs: int

    def run(self, hardware: Network | None, seed: int, advance: Callable[[int], object]) -> Comparison:
        config, plan = self.config, self.plan
        request = next(request for request in config.requests if request.name == plan.path)
        if hardware and isinstance(plan, Plan):
            check_runnable(hardware.route(plan.nodes), plan.steps, PlannerOptions())
        measured = execute(
            plan,
            config.network,
            hardware,
            pairs=self.pairs,
            seed=seed,
            swap_gates=config.planner.swap_gates,
            fusion_gates=request.fusion_gates if isinstance(request, GHZRequest) else FUSION_GATES,
            advance=advance,
        )
        return Comparison(plan.path, plan.predicted, measured)


def trials(config: Config, file: Path | None, pairs: int | None) -> list[Trial | Skipped]:
    """For the plans in ``file``, or else for the config's best plans."""
    if file is None:
        return [
            _trial(config, plan, pairs)
            if isinstance(plan, Plan | GHZPlan)
            else Skipped(plan.path, "the runtime has no circuit for a CV plan")
            for plan in APCController.from_config(config).plan_all()
        ]
    given, others = read_plans(file, config)
    plans = (
        Plan(
            path=each.request.name,
            model="operational",
            feasible=True,
            reason=None,
            target_fidelity=each.request.target_fidelity,
            nodes=each.route.nodes,
            steps=each.steps,
            predicted=each.predicted,
        )
        for each in given
    )
    return [
        *(_trial(config, plan, pairs) for plan in plans),
        *(Skipped(name, "only the plans of paths are read from a file") for name in others),
    ]


def _trial(config: Config, plan: Plan | GHZPlan, pairs: int | None) -> Trial | Skipped:
    if isinstance(plan, GHZPlan) and plan.passes:
        return Skipped(plan.path, "its stabiliser passes are an estimate, with no circuit to execute")
    if plan.steps:
        plan = as_circuit(plan, config)
    if plan.predicted.makespan_s is None:
        return Skipped(plan.path, plan.reason or "it never delivers")
    raw_pairs, most = plan.predicted.raw_pairs, _MOST_RAW_PAIRS if pairs else 10 * _USUAL_RAW_PAIRS
    pairs = pairs or max(min(_USUAL_PAIRS, int(_USUAL_RAW_PAIRS / raw_pairs)), 2)
    if pairs * raw_pairs > most:
        return Skipped(plan.path, f"{pairs:,} pairs would take about {pairs * raw_pairs:.1e} raw pairs")
    return Trial(config, plan, pairs)


def as_circuit(plan: Plan | GHZPlan, config: Config) -> Plan | GHZPlan:
    """With the prediction for real circuits, whichever model chose the steps."""
    network, options = (
        config.network,
        structs.replace(config.planner, model="operational", gate_noise="circuit"),
    )
    if isinstance(plan, GHZPlan):
        (request,) = (one for one in config.requests if isinstance(one, GHZRequest) and one.name == plan.path)
        routes = [network.route(arm.nodes) for arm in plan.arms]
        return GHZModel(request, routes, options, plan.steps).plan(network.links)
    route = network.route(plan.nodes)
    predicted = path_model(route, plan.steps, options).predict(route.links, plan.target_fidelity)
    return structs.replace(plan, predicted=predicted)


def comparison_table(results: Iterable[Comparison]) -> Table:
    table = new_table("path", "", ">predicted", ">measured", ">standard error")
    for result in results:
        predicted, measured = result.predicted, result.measured
        fidelities = (predicted.fidelity, measured.fidelity, measured.fidelity_se)
        table.add_row(Text(printable(result.path), "bold"), "fidelity", *(f"{f:.4f}" for f in fidelities))
        rates = map(format_rate, (predicted.rate_hz, measured.rate_hz, measured.rate_hz_se))
        table.add_row(Text(f"{measured.pairs:,} pairs", "dim"), "rate", *rates, end_section=True)
    return table
