import tomllib
from pathlib import Path

import msgspec
import pytest
from msgspec import structs

from apcd.config import build_config
from apcd.controller import APCController
from apcd.protocol import Delivered, PlanUpdate
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.tools.demo.diagram import ASCII_STAND_INS, diagram
from apcd.tools.demo.screen import frame
from apcd.tools.demo.session import CONFIG_TEXT
from apcd.tools.demo.state import DemoState
from apcd.trace_file import Sample

CONFIG = build_config(tomllib.loads(CONFIG_TEXT), Path())


@pytest.fixture(scope="module")
def plan():
    return APCController.from_config(CONFIG).plan("alice-bob")


def update(plan, version, steps_version, why=""):
    body = msgspec.to_builtins(plan)
    return PlanUpdate(path=plan.path, version=version, steps_version=steps_version, plan=body, why=why)


def test_a_plan_is_drawn_over_its_route(plan):
    steps = (
        Generate("alice-r1"),
        Purify(keep=0, sacrifice=0),
        Purify(keep=1, sacrifice=0),
        Generate("r1-r2"),
        Generate("r2-bob"),
        Purify(keep=4, sacrifice=4),
        Purify(keep=5, sacrifice=5),
        Swap(node="r2", left=3, right=6, cutoff_s=0.00412),
        Swap(node="r1", left=2, right=7),
        Purify(keep=8, sacrifice=8),
    )
    assert [line.plain for line in diagram(structs.replace(plan, steps=steps), 58)] == [
        "alice             r1                 r2                bob",
        "●━ purified twice ━●━━ not purified ━━●━ purified twice ━●",
        "                   ╰──── swap at r2, cut-off 4.1 ms ─────╯",
        "╰────────────── swap at r1, purified once ───────────────╯",
    ]


def test_a_renewed_prediction_is_no_plan_change(plan):
    state = DemoState(CONFIG, update(plan, 1, 1))
    state.take_plan(update(plan, 2, 1))
    state.take_plan(update(plan, 3, 3))
    assert [change.version for change in state.changes] == [1, 3]


def report(pairs, **counts):
    return Delivered(v=1, path="alice-bob", steps_version=1, seconds=1, pairs=pairs, counts=counts)


def test_the_measured_fidelity_follows_the_latest_counts(plan):
    state = DemoState(CONFIG, update(plan, 1, 1))
    state.take_report(report(200, xx=(100, 100), zz=(100, 100)))
    assert state.recent is None
    state.take_report(report(300, xx=(90, 100), yy=(20, 100), zz=(70, 100)))
    assert state.recent.fidelity == pytest.approx((1 + 0.8 + 0.6 + 0.4) / 4)
    assert state.recent.error == pytest.approx((0.09 + 0.16 + 0.21) ** 0.5 / 20, rel=0.03)
    assert state.overall.fidelity == pytest.approx((1 + 0.9 + 0.6 + 0.7) / 4)


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (30, 24), (3, 24)])
def test_a_frame_fills_the_screen_and_no_more(plan, width, height):
    state = DemoState(CONFIG, update(plan, 1, 1))
    paused = structs.replace(plan, feasible=False, reason="link 'r1-r2' is down")
    for version in range(2, 200):
        state.take_sample(Sample(0.0, "r1-r2", {"up": version % 2 == 0}))
        state.take_plan(update(paused if version % 2 else plan, version, version, "why " * 50))
        state.take_report(report(9, xx=(3, 3), yy=(0, 3), zz=(3, 3)))
        state.tick(0.1 * version)
    lines = frame(state, width, height, "hint").plain.split("\n")
    assert len(lines) == height
    assert max(map(len, lines)) <= width
    assert "".join(lines).translate(ASCII_STAND_INS).isascii()
    assert width < 80 or any("paused: link 'r1-r2' is down" in line for line in lines)
