"""The compiled code that the engine needs, run once on a tiny path."""

from apcd.core.engine.estimation import filters
from apcd.core.models.grid.model import estimated
from apcd.core.models.paper.choices import static_steps
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import hardware_table
from apcd.core.physics.lines import encode
from apcd.core.search.exchange import Exchange, Terms
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.core.search.passes import run_pass
from apcd.core.search.streaming.search import StreamSearch
from apcd.core.search.tree import TreeSearch
from apcd.core.search.tuning import Aim, tuned
from apcd.protocol.plans.steps import Generate

# Any small problem that reaches every kernel will do.
_TARGET = 0.8
_LINKS = tuple(Link(name=a, nodes=(a, b), loss_db=10.0, f0=0.9, t2_s=1e-3) for a, b in ("ab", "bc"))
_ROUTE = Route(("a", "b", "c"), _LINKS)


def _search() -> None:
    table, plan = (
        hardware_table(_ROUTE, PlannerOptions()),
        encode(_ROUTE.tree(static_steps(_ROUTE, "dejmps", 0))),
    )
    search, aim = TreeSearch(len(_LINKS), PlannerOptions()), Aim(_TARGET, 0.0, False)
    root = run_pass(search.cache, _ROUTE, table, how := search.fine(table, aim), aim)
    Exchange(table, root, how).swept(plan, Terms(aim, 1.0, 1.0))
    tuned(table, plan, aim, 0.1, True)
    estimated(table, plan)
    filters.update(filters.new_bank(0.0, 1.0), 0.0, 0.0, 0.0, 1.0, 1.0, 1.0)


def _predict() -> None:
    paper = PlannerOptions(model="paper")
    plan = OneAtATimePlanner(paper).plan(
        _ROUTE, PathRequest(name="p", nodes=_ROUTE.nodes, target_fidelity=_TARGET)
    )
    for options in (paper, PlannerOptions()):
        path_model(_ROUTE, plan.steps, options).predict(_LINKS, _TARGET)


def _stream() -> None:
    route = Route(_LINKS[0].nodes, _LINKS[:1])
    StreamSearch(route, PlannerOptions()).best(_TARGET, 0.0)
    path_model(route, [Generate(_LINKS[0].name, qubits=(1, 1))], PlannerOptions()).predict(
        route.links, _TARGET
    )


PARTS = (_search, _predict, _stream)
"""They share no kernel, and take about equally long to compile. Only streams need the last."""
