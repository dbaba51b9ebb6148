"""A glance at a plan on nearby values, against the exact prediction."""

import random

import pytest
from msgspec import structs

from apcd.core.models.grid import model as grid
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.search.one_at_a_time import OneAtATimePlanner
from apcd.tools.benchmarks import chains

OPTIONS = PlannerOptions()


def moved(chance, link, by):
    def factor():
        return 1 + by * chance.uniform(-1, 1)

    values = {"f0": 1 - (1 - link.f0) * factor(), "p2": link.p2 * factor(), "t2_s": link.t2_s * factor()}
    return link.updated(values | {"loss_db": link.total_loss_db + 2 * (factor() - 1)})


@pytest.mark.parametrize("draw", [chains.testbed, chains.hard])
def test_a_glance_is_within_its_stated_error_and_never_on_the_wrong_side(draw, monkeypatch):
    chance, glanced, evaluations = random.Random(0), 0, []
    monkeypatch.setattr(grid, "evaluate", lambda *a, real=grid.evaluate: evaluations.append(1) or real(*a))
    for _ in range(30):
        route, request = draw(chance, chance.randint(1, 4))
        plan = OneAtATimePlanner(OPTIONS).plan(route, request, diagnose=False)
        if not plan.feasible:
            continue
        plan = structs.replace(plan, target_fidelity=plan.predicted.fidelity - chance.choice((3e-4, 0.01)))
        model = path_model(route, plan.steps, OPTIONS)
        for by in (0.001, 0.003, 0.01, 0.03, 0.1) * 3:
            model.glance(plan, route.by_name)
            links = {link.name: moved(chance, link, by) for link in route.links}
            evaluations.clear()
            rough = model.glance(plan, links)
            glanced += not evaluations
            exact = model.assess(plan, links)
            allowed = grid._GRID_NOISE + grid._ERROR_PER_MOVE * 2 * by * (1 - exact.predicted.fidelity)
            assert rough.feasible == exact.feasible
            assert rough.predicted.fidelity == pytest.approx(exact.predicted.fidelity, abs=allowed)
            assert rough.predicted.rate_hz == pytest.approx(exact.predicted.rate_hz, rel=0.01)
    assert glanced > 100
