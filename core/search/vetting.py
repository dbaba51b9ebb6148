"""Finding a plan that can be trusted, when the best one fails its audit."""

from collections.abc import Callable
from typing import Protocol

from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table
from apcd.core.plans.plan import Alternative
from apcd.core.search.audit import Verdict, audit

_WORTH_OF_TRUTH = 0.6
"""A plan that works but is predicted loosely gives way to an exact one with this much of its rate."""
_MARGINS = (0.004, 0.012, 0.03)


class Search(Protocol):
    def __call__(self, *, margin: float, only_exact: bool) -> Alternative:
        """The best plan that is this far above the target, or else the closest."""


def vetted(
    search: Search, worth: Callable[[Alternative], float], route: Route, table: Table, target: float
) -> Alternative | None:
    """The best plan that can be trusted. None if some meet the target, but only on paper."""

    def works(plan: Alternative, *, patient: bool = False) -> bool:
        return (
            worth(plan) > 0.0
            and audit(plan, route, table, target, patient=patient) is not Verdict.FALLS_SHORT
        )

    best = search(margin=0.0, only_exact=False)
    if (verdict := audit(best, route, table, target)) is Verdict.SOUND:
        return best
    exact = search(margin=0.0, only_exact=True)
    exact_works = exact != best and works(exact)
    if exact_works and worth(exact) >= _WORTH_OF_TRUTH * worth(best):
        return exact
    if verdict is Verdict.INEXACT:
        return best
    for margin in _MARGINS:
        wary = search(margin=margin, only_exact=False)
        if exact_works and worth(wary) <= worth(exact):
            break
        if works(wary, patient=not exact_works):
            return wary
        if wary.predicted.fidelity < target + margin:
            break
    return exact if exact_works else None
