import numpy as np
import pytest

from apcd.controller import APCController
from apcd.core.models.ghz.pairs import Pairs, tabulate
from apcd.core.models.ghz.star import Star
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.core.planners.ghz.search import ArmSearch
from tests.core.models.ghz.stars import request, unequal_star


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"model": "paper"},
        {"model": "paper", "generation_time": "max"},
        {"model": "paper", "generation_time": "sum"},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_search_comes_close_to_trying_every_combination(values, seed):
    links, options = unequal_star(4, seed), PlannerOptions(**values)
    routes = [Network(links).route(each.nodes) for each in links]
    controller, tables = APCController(links, options=options), []
    for route in routes:
        frontier = controller.frontier(PathRequest(name="arm", nodes=route.nodes, target_fidelity=0.97))
        tables.append(tabulate(route, frontier[:: 1 + len(frontier) // 6][:5], options))
    star = Star(request(links), routes, [None] * 4, options)
    every = np.indices([table.shape[1] for table in tables]).reshape(4, -1)
    pairs = Pairs(*np.stack([table[:, picks] for table, picks in zip(tables, every, strict=True)], axis=1))
    fidelity, log_rate = (field[0] for field in star.evaluate(pairs, 0)[:2])

    for target in np.quantile(fidelity, [0.1, 0.5, 0.9, 0.99]):
        found = ArmSearch(star, tables, range(1), target).best()
        assert found.merit >= log_rate[fidelity >= target].max() - 0.03
