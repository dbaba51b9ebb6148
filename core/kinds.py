"""The three kinds of request, and the one shape that their planners share."""

from collections.abc import Mapping
from typing import Any, Protocol

from apcd.core.cv.plan import CVPlan
from apcd.core.cv.request import CVRequest
from apcd.core.ghz.plan import GHZPlan
from apcd.core.ghz.request import GHZRequest
from apcd.core.link import Link
from apcd.core.plan import Plan
from apcd.core.request import PathRequest

AnyRequest = PathRequest | GHZRequest | CVRequest
AnyPlan = Plan | GHZPlan | CVPlan


class Planner(Protocol):
    """Plans one request, and caches what it can between calls."""

    @property
    def links(self) -> frozenset[str]:
        """The links whose values can change the plan."""

    def plan(self, links: Mapping[str, Link]) -> AnyPlan: ...

    def assess(self, plan: Any, links: Mapping[str, Link]) -> AnyPlan:
        """The same steps, with what they deliver on these values."""
