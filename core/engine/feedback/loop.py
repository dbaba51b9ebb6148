"""One request's closed loop, as the engine's thread holds it."""

import math
from collections import ChainMap
from dataclasses import dataclass

from apcd.core.engine.feedback.learning import Learning, Links, Nodes
from apcd.core.engine.feedback.tally import Report
from apcd.core.models.path import PathModel
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network

_MOST_DOUBLINGS = 6


@dataclass(slots=True)
class Loop:
    """A path that its correction has stopped, or nearly, is tried again after ever longer waits."""

    learning: Learning
    trial_at: float = math.inf
    failed_trials: int = 0
    _reported: tuple[object, PathModel] | None = None

    @property
    def matters(self) -> bool:
        """Whether a search has a correction to apply or to fit."""
        return bool(self.learning.unfitted) or self.learning.corrects

    def view(self, links: dict[str, Link], network: Network, nodes: Nodes) -> Links:
        """The links as the request has learnt them to be, for a plan on the route ``nodes``."""
        return ChainMap(self.learning.corrected(links, network, nodes), links)

    def take(
        self, report: Report, target: float, links: Links, network: Network, options: PlannerOptions
    ) -> None:
        """The predictor is kept, or every report of a stream would cost a simulation."""
        key = (report.steps, route := network.route(report.nodes), options)
        if self._reported is None or self._reported[0] != key:
            self._reported = (key, path_model(route, report.steps, options))
        self.learning = self.learning.with_report(report, target, links, network, options, self._reported[1])
        if report.pairs and self.learning.applied == 1.0 and self.trial_at == math.inf:
            self.failed_trials = 0

    def searched(self, given: Learning, learnt: Learning, *, works: bool) -> None:
        self.learning = self.learning.with_fit(learnt, given)
        if works:
            self.trial_at = math.inf

    def plan_trial(self, now: float, retry_s: float) -> None:
        if self.trial_at == math.inf:
            self.trial_at = now + retry_s * 2 ** min(self.failed_trials, _MOST_DOUBLINGS)
            self.failed_trials += 1

    def begin_trial(self) -> None:
        self.learning, self.trial_at = self.learning.on_trial(), math.inf
