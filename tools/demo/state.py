"""What the demo has seen so far."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from apcd.config import Config
from apcd.core.evaluation.predictor import Predictor
from apcd.core.plans.plan import Plan
from apcd.protocol import PlanUpdate
from apcd.trace_file import Sample

_HISTORY = 400


class Change(NamedTuple):
    seconds: float
    version: int
    plan: Plan
    why: str


@dataclass
class Score:
    """How one way of choosing plans has done, judged on the links' true values."""

    plan: Plan
    predictor: Predictor
    fidelities: deque[float | None] = field(default_factory=lambda: deque(maxlen=_HISTORY))
    """None while no pairs are made."""
    ticks: int = 0
    ticks_on_target: int = 0
    good_pairs: float = 0.0

    @property
    def on_target(self) -> float:
        return self.ticks_on_target / max(self.ticks, 1)


class DemoState:
    def __init__(self, config: Config, first: PlanUpdate) -> None:
        self._config = config
        self._true = dict(config.network.links)
        self.measured = dict(config.network.links)
        self.raw_fidelities = {name: deque[float | None](maxlen=_HISTORY) for name in self.measured}
        self.running: dict[str, int | None] = dict.fromkeys(config.network.neighbours)
        """By node, the version that its agent is at work on."""
        self.seconds = 0.0
        self.samples = 0
        self.changes = deque[Change](maxlen=_HISTORY)
        self.change_count = 0
        plan = msgspec.convert(first.plan, Plan)
        self.changes.append(Change(0.0, first.steps_version, plan, first.why))
        self.adaptive, self.frozen = Score(plan, self._predictor(plan)), Score(plan, self._predictor(plan))

    def take_plan(self, update: PlanUpdate) -> None:
        plan = self.adaptive.plan = msgspec.convert(update.plan, Plan)
        if update.steps_version == self.changes[-1].version:
            return  # Only the prediction is new.
        self.adaptive.predictor = self._predictor(plan)
        self.changes.append(Change(self.seconds, update.steps_version, plan, update.why))
        self.change_count += 1

    def take_sample(self, sample: Sample) -> None:
        self.samples += 1
        self._true[sample.link] = self._true[sample.link].updated(sample.truth or sample.values)
        link = self.measured[sample.link] = self.measured[sample.link].updated(sample.values)
        self.raw_fidelities[sample.link].append(link.state[0] if link.up else None)

    def score(self, interval_s: float) -> None:
        """Credit both plans with an interval on the present values."""
        for score in (self.adaptive, self.frozen):
            links = self._config.network.route(score.plan.nodes).with_values(self._true).links
            predicted = score.predictor.predict(links, score.plan.target_fidelity)
            at_work = score.plan.feasible and predicted.rate_hz > 0
            score.fidelities.append(predicted.fidelity if at_work else None)
            score.ticks += 1
            if at_work and predicted.goodput_hz > 0:
                score.ticks_on_target += 1
                score.good_pairs += predicted.goodput_hz * interval_s

    def _predictor(self, plan: Plan) -> Predictor:
        return Predictor(self._config.network.route(plan.nodes), plan.steps, self._config.planner)
