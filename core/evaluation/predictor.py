"""What given steps deliver on given link values, under either model."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import structs

from apcd.core.evaluation import maximum, operational, pairs, paper, reasons
from apcd.core.evaluation.paper import Choices
from apcd.core.evaluation.recent import SKEW
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import Objective
from apcd.core.network.topology import Route
from apcd.core.physics import maps
from apcd.core.physics.hardware import DUTY, Hardware, Indices, Table
from apcd.core.plans.choices import chain_choices
from apcd.core.plans.plan import Plan, Prediction, Step
from apcd.core.plans.program import encode
from apcd.core.plans.steps import modes_used, node_shortfall, streams
from apcd.core.streaming.forecast import Figures, Forecast, Forecasts
from apcd.core.streaming.stages import encode_stages
from apcd.core.validation.errors import InputError


def tally_choices(table: Table, choices: Choices, generation_time: str) -> Table:
    tallies, times = np.empty((len(choices), paper.COLUMNS)), np.empty((len(table), maximum.COLUMNS))
    paper.tally_links(table, choices, paper.GENERATION_TIMES.index(generation_time), times, tallies)
    return tallies


def finish_tallies(table: Table, tallies: Table, endings: Indices) -> Table:
    finished = np.empty_like(tallies)
    paper.finish(table, tallies, endings, finished)
    return finished


def meets(predicted: Prediction, target: float, objective: Objective) -> bool:
    if predicted.makespan_s is None or predicted.fidelity < target:
        return False
    if predicted.rate_hz > 0.0 and predicted.goodput_hz == 0.0:  # A link is below the paper's local floor.
        return False
    return objective != "secret_key" or maps.secret_fraction(predicted.bell) > 0.0


class Predictor:
    """Checks and encodes the steps once, so that each prediction is cheap. Not thread-safe."""

    def __init__(self, route: Route, steps: Sequence[Step], options: PlannerOptions) -> None:
        self._options, self._nodes = options, route.nodes
        self._hardware = Hardware(options)
        self._lacking: str | None = None
        self._modes: dict[str, int] = {}
        self._forecasts: Forecasts | None = None
        if options.model == "paper":
            if streams(steps) or max(modes_used(steps).values(), default=1) > 1:
                raise InputError('the paper\'s model has no streams and no modes; use model = "operational"')
            choices, ending = chain_choices(route, steps)
            self._choices, self._endings = np.array([choices], dtype=np.uint8), np.array([ending])
        elif streams(steps):
            self._forecasts = Forecasts(encode_stages(route, steps))
            self._lacking = node_shortfall(route, steps)
        else:
            self._program = encode(route, steps)
            self._lacking = node_shortfall(route, steps)
            self._modes = {name: modes for name, modes in modes_used(steps).items() if modes > 1}

    def table(self, links: Sequence[Link]) -> Table:
        """These values as the steps find them. The next call overwrites it."""
        if self._modes:
            links = [link.multiplexed(self._modes.get(link.name, 1)) for link in links]
        self._hardware.update(Route(self._nodes, tuple(links)))
        return self._hardware.table

    def pin(self, links: Sequence[Link]) -> Forecast | None:
        """Simulate a stream on these values. From now on it is predicted from that run alone, and quickly."""
        return self._forecasts.pin(self.table(links)) if self._forecasts else None

    def predict(self, links: Sequence[Link], target: float) -> Prediction:
        """``links`` are the route's, in order."""
        predicted = self.predict_on(self.table(links), target)
        return (
            predicted if all(link.up for link in links) and not self._lacking else never_delivered(predicted)
        )

    def predict_on(self, table: Table, target: float) -> Prediction:
        if self._forecasts:
            return _stream_prediction(table, self._forecasts.on(table).last(table), target)
        if self._options.model == "paper":
            tallies = tally_choices(table, self._choices, self._options.generation_time)
            finished = finish_tallies(table, tallies, self._endings)
            return paper_prediction(table, finished[0], target, self._options.min_link_fidelity)
        return operational_prediction(table, operational.evaluate(table, self._program)[-1], target)

    def each_step(self, links: Sequence[Link]) -> list[Prediction]:
        """What every step delivers, under the operational model."""
        table = self.table(links)
        if self._forecasts:
            return [
                _stream_prediction(table, each, 0.0) for each in self._forecasts.on(table).each_step(table)
            ]
        return [operational_prediction(table, row, 0.0) for row in operational.evaluate(table, self._program)]

    def assess(self, plan: Plan, links: Sequence[Link]) -> Plan:
        """The plan, which has these steps, with its figures on these values and its links to itself."""
        target = plan.target_fidelity
        predicted = self.predict(links, target)
        reason = None
        if not meets(predicted, target, plan.objective):
            # The search that found an infeasible plan knows more about the limit than its steps tell.
            reason = plan.reason if predicted.makespan_s and plan.predicted.makespan_s else None
            reason = f"the plan {self._lacking}" if self._lacking else reason
            reason = reason or reasons.reason(
                self._hardware.route,
                self._hardware.table,
                predicted,
                target,
                self._options,
                lambda ideal: self.predict_on(ideal, target).fidelity,
            )
            predicted = structs.replace(predicted, goodput_hz=0.0)
        return structs.replace(
            plan, feasible=reason is None, reason=reason, predicted=predicted, share=1.0, frontier=()
        )


def operational_prediction(table: Table, row: Table, target: float) -> Prediction:
    values = row.tolist()
    mean_s, spread = values[pairs.MEAN_S], (values[pairs.SD_S], values[SKEW])
    predicted = _prediction(table, values, mean_s, 0.0, values[pairs.RAW_PAIRS], target, spread)
    return predicted if mean_s < pairs.NEVER_S else never_delivered(predicted)


def _stream_prediction(table: Table, figures: Figures, target: float) -> Prediction:
    state, seconds, sd_s, raw_pairs = figures
    seconds = min(seconds, pairs.NEVER_S)
    predicted = _prediction(table, state.tolist(), seconds, 0.0, raw_pairs, target, (sd_s, None))
    return predicted if seconds < pairs.NEVER_S else never_delivered(predicted)


def paper_prediction(table: Table, row: Table, target: float, link_floor: float) -> Prediction:
    values = row.tolist()
    if values[paper.WORST_LINK] < link_floor:
        target = math.inf
    return _prediction(
        table,
        values,
        values[paper.TIME_S],
        values[paper.LOG_SUCCESS],
        values[paper.RAW_PAIRS],
        target,
        (None, None),
    )


def never_delivered(predicted: Prediction) -> Prediction:
    return structs.replace(
        predicted,
        rate_hz=0.0,
        goodput_hz=0.0,
        secret_key_hz=0.0,
        success_probability=0.0,
        makespan_s=None,
        makespan_sd_s=None,
        makespan_skew=None,
        log10_rate_hz=None,
    )


def _prediction(
    table: Table,
    values: list[float],
    seconds: float,
    log_success: float,
    raw_pairs: float,
    target: float,
    spread: tuple[float | None, float | None],
) -> Prediction:
    a, b, c, d = values[:4]
    state = (min(max(a, 0.0), 1.0), max(b, 0.0), max(c, 0.0), max(d, 0.0))
    success = math.exp(log_success)
    log_duty = float(np.log(table[:, DUTY]).sum())
    rate_hz = success * math.exp(log_duty) / seconds
    return Prediction(
        fidelity=state[0],
        rate_hz=rate_hz,
        goodput_hz=rate_hz if state[0] >= target else 0.0,
        makespan_s=seconds,
        success_probability=success,
        raw_pairs=raw_pairs,
        bell=state,
        secret_key_hz=rate_hz * maps.secret_fraction(state),
        makespan_sd_s=spread[0],
        makespan_skew=spread[1],
        log10_rate_hz=(log_success + log_duty - math.log(seconds)) / math.log(10.0),
    )
