"""What the models expect of tests and of rounds' parities, and how that follows the variables."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.belief.counts import BASES, error_rates, readout_left, wrong_outcomes
from apcd.core.belief.laws import Failures
from apcd.core.belief.slopes import slopes_of
from apcd.core.belief.variables import Key
from apcd.core.kernels.records import Floats
from apcd.core.models.model import Links
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.core.physics.hardware import after_holding, end_of
from apcd.protocol.plans import maps
from apcd.protocol.plans.steps import Step
from apcd.protocol.wire.measuring import Counts, Parity
from apcd.protocol.wire.messages import NODE_TIMES

_SLOPES_HOLD_WITHIN = 0.15
"""Slopes are found again once a chance of failure has moved by this fraction."""
_SMALL_CHANCE = 0.02  # Below it, that fraction would have them found at every report.


class Expected(NamedTuple):
    chances: Floats
    """That a test goes wrong in each basis, and then that a round fails in each purification."""
    rate_hz: float
    keys: list[Key]
    slopes: Floats
    """A row for each chance, and a column for each key."""


class Experiment(ABC):
    """One way to make pairs on a route, whose two ends test them."""

    def __init__(self, route: Route, options: PlannerOptions) -> None:
        self.route, self._options = route, options
        self._purifying: list[int] = []
        self._last: Expected | None = None

    @abstractmethod
    def _outcome(self, links: Sequence[Link]) -> tuple[maps.Bell, float, dict[int, float]]:
        """The state that is tested, the pairs a second, and by step the chance that a round passes."""

    def _pin(self, links: Links) -> None:  # noqa: B027
        """Slopes are about to be found here."""

    def expected(self, links: Links, network: Network) -> Expected:
        if last := self._last:
            chances, rate_hz = self._predict(links)
            moved = np.abs(chances - last.chances) / np.maximum(last.chances, _SMALL_CHANCE)
            if max(moved.max(), abs(rate_hz / (last.rate_hz or 1.0) - 1.0) / 2.0) <= _SLOPES_HOLD_WITHIN:
                return last._replace(chances=chances, rate_hz=rate_hz)
        self._pin(links)
        chances, rate_hz = self._predict(links)
        slopes = slopes_of(
            lambda moved: self._predict(moved)[0], self.route.with_values(links).links, network
        )
        columns = np.array(list(slopes.values())).reshape(len(slopes), len(chances))
        self._last = Expected(chances, rate_hz, list(slopes), columns.T)
        return self._last

    def failures(self, expected: Expected, counts: Counts, rounds: Sequence[Parity]) -> dict[int, Failures]:
        """By their places among the chances."""
        found = {BASES.index(basis): (wrong_outcomes(basis, *one), one[1]) for basis, one in counts.items()}
        for one in rounds:
            if one.step in self._purifying:  # The paper's model does not tell.
                place = len(BASES) + self._purifying.index(one.step)
                failed, tried = found.get(place, (0, 0))
                found[place] = (failed + one.tried - one.passed, tried + one.tried)
        chances = expected.chances.tolist()
        return {place: Failures(*one, chances[place]) for place, one in found.items() if one[1]}

    def ends(self, links: Links) -> tuple[Link, Link]:
        nodes, own = self.route.nodes, self.route.links
        return links[own[0].name].at(nodes[0]), links[own[-1].name].at(nodes[-1])

    def contrast(self, links: Links) -> float:
        return readout_left(*self.ends(links))

    def _predict(self, links: Links) -> tuple[Floats, float]:
        state, rate_hz, passes = self._outcome(self.route.with_values(links).links)
        self._purifying, left = list(passes), self.contrast(links)
        wrong = [0.5 - left * (0.5 - rate) for rate in error_rates(state)]
        return np.array([*wrong, *(1.0 - chance for chance in passes.values())]), rate_hz


class RawPairs(Experiment):
    """They are tested at once, or else stored and tested ``hold_s`` after their herald."""

    def __init__(self, link: Link, options: PlannerOptions, alpha: float | None, hold_s: float) -> None:
        super().__init__(Route(link.nodes, (link,)), options)
        self._alpha, self._hold_s = alpha, hold_s

    def _outcome(self, links: Sequence[Link]) -> tuple[maps.Bell, float, dict[int, float]]:
        (link,) = links
        state = link.state
        if self._alpha:
            state = maps.single_click(state, self._alpha, link.transmission, link.p_dark)[0]
        state = maps.decohere(state, 1.0, float(link.phase_locked))
        for name in link.nodes if self._hold_s else ():
            state = after_holding(state, end_of(link, name, self._options), self._hold_s)
        return state, link.success_at(self._alpha) / link.attempt_time_s, {}


class PlannedPairs(Experiment):
    def __init__(self, route: Route, options: PlannerOptions, steps: Sequence[Step]) -> None:
        super().__init__(route, options)
        self._model = path_model(route, steps, options)
        self._times: list[object] = []

    def expected(self, links: Links, network: Network) -> Expected:
        """A stream's pinned run holds only for the times of gates and messages that it was made with."""
        ends = (end for link in self.route.with_values(links).links for end in link.ends)
        times: list[object] = [getattr(end, key, None) or None for end in ends for key in NODE_TIMES]
        if times != self._times:
            self._times, self._last = times, None
        return super().expected(links, network)

    def _pin(self, links: Links) -> None:
        self._model.pin(links)

    def _outcome(self, links: Sequence[Link]) -> tuple[maps.Bell, float, dict[int, float]]:
        figures, passes = self._model.observed(links)
        duty = math.prod(link.duty for link in links)
        return figures.state, duty * math.exp(figures.log_success) / figures.seconds, passes
