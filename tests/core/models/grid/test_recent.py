"""Plans with more steps than the recent results have room for."""

import pytest

from apcd.core.models.grid import recent
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.protocol.plans.steps import Generate, Swap
from tests.helpers import chain


@pytest.mark.parametrize("raw_pairs_first", [False, True])
def test_little_room_changes_no_prediction(monkeypatch, raw_pairs_first):
    route = chain(*({"length_km": 5 + index % 7 + index / 100} for index in range(64)), f0=0.999, t2_s=1.0)
    steps = [Generate(link.name) for link in route.links] if raw_pairs_first else []

    def made(start, end):
        if end - start == 1 and raw_pairs_first:
            return start
        middle = (start + end) // 2
        if end - start > 1:
            steps.append(Swap(node=f"n{middle}", left=made(start, middle), right=made(middle, end)))
        else:
            steps.append(Generate(f"l{start}"))
        return len(steps) - 1

    made(0, 64)
    recent.forget()
    roomy = path_model(route, steps, PlannerOptions()).predict(route.links, 0.5)
    monkeypatch.setattr(recent, "_MOST_SLOTS", 16)
    monkeypatch.setattr(recent, "_FEWEST_SLOTS", 16)
    recent.forget()
    for _ in range(2):
        assert path_model(route, steps, PlannerOptions()).predict(route.links, 0.5) == roomy
