"""What given steps deliver on given link values, under either model."""

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from apcd.core.evaluation import maximum, operational, paper, reasons
from apcd.core.evaluation.paper import Choices
from apcd.core.evaluation.predictions import never_delivered, operational_prediction, paper_prediction
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import Objective
from apcd.core.network.topology import Route
from apcd.core.physics import maps
from apcd.core.physics.hardware import Hardware, Indices, Table
from apcd.core.plans.choices import chain_choices
from apcd.core.plans.plan import Plan, Prediction, Step
from apcd.core.plans.program import encode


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
        self._options = options
        self._hardware = Hardware(options)
        if options.model == "paper":
            choices, ending = chain_choices(route, steps)
            self._choices, self._endings = np.array([choices], dtype=np.uint8), np.array([ending])
        else:
            self._program = encode(route, steps)
            self._pairs = np.empty((len(steps), operational.PAIR_COLUMNS))

    def predict(self, links: Sequence[Link], target: float) -> Prediction:
        """``links`` are the route's, in order."""
        self._hardware.update(links)
        predicted = self.predict_on(self._hardware.table, target)
        return predicted if all(link.up for link in links) else never_delivered(predicted)

    def predict_on(self, table: Table, target: float) -> Prediction:
        if self._options.model == "paper":
            tallies = tally_choices(table, self._choices, self._options.generation_time)
            finished = finish_tallies(table, tallies, self._endings)
            return paper_prediction(finished[0], target, self._options.min_link_fidelity)
        operational.run_program(table, *self._program, self._pairs)
        return operational_prediction(self._pairs[-1], target)

    def each_step(self, links: Sequence[Link]) -> list[Prediction]:
        """What every step delivers, under the operational model."""
        self.predict(links, 0.0)
        return [operational_prediction(pair, 0.0) for pair in self._pairs]

    def assess(self, plan: Plan, links: Sequence[Link]) -> Plan:
        """The plan, which has these steps, with its figures on these values and its links to itself."""
        target = plan.target_fidelity
        predicted = self.predict(links, target)
        reason = None
        if not meets(predicted, target, plan.objective):
            # The search that found an infeasible plan knows more about the limit than its steps tell.
            reason = plan.reason if predicted.makespan_s and plan.predicted.makespan_s else None
            reason = reason or reasons.reason(
                links,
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
