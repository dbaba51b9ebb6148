"""What a report tells of the adaptive policy besides its score."""

from collections import Counter
from collections.abc import Iterable

from apcd.config import Config
from apcd.controller import APCController
from apcd.core.engine.decision import Decision
from apcd.core.models.requests import AnyRequest
from apcd.core.network.link import Link
from apcd.core.network.request import PathRequest
from apcd.tools.replay.result import PlanChange, RequestResult, Score

_MOST_CHANGES = 1000  # Each is a row of a report, with its whole plan.
_LEAST_CHANGES = 10  # Enough to see why a plan changes.
_CHANGES_OF_ALL_REQUESTS = 10_000  # Bounds the memory and the exports of a large network.


class History:
    def __init__(self, config: Config) -> None:
        self._options = config.planner
        self._limit = max(
            _LEAST_CHANGES, min(_MOST_CHANGES, _CHANGES_OF_ALL_REQUESTS // len(config.requests))
        )
        self._changes: dict[str, list[PlanChange]] = {request.name: [] for request in config.requests}
        self._used: dict[str, dict[str, None]] = {request.name: {} for request in config.requests}
        self._omitted: Counter[str] = Counter()
        self._last_up = dict(config.network.links)
        self._controller: APCController | None = None

    def see(self, link: Link) -> None:
        if link.up:
            self._last_up[link.name] = link

    def add(self, now: float, decisions: Iterable[Decision]) -> None:
        for name, plan, cause, why, _ in decisions:
            self._used[name].update(dict.fromkeys(plan.links))
            if len(self._changes[name]) < self._limit:
                self._changes[name].append(PlanChange(now, cause, why, plan))
            else:
                self._omitted[name] += 1

    def result(self, request: AnyRequest, scores: dict[str, Score]) -> RequestResult:
        """Call when the replay is over."""
        self._controller = self._controller or APCController(self._last_up.values(), options=self._options)
        return RequestResult(
            target_fidelity=request.target_fidelity,
            scores=scores,
            changes=tuple(self._changes[request.name]),
            changes_omitted=self._omitted[request.name],
            links=tuple(self._used[request.name]),
            frontier=self._controller.frontier(request) if isinstance(request, PathRequest) else (),
            weight=request.weight,
        )
