import tomllib
from pathlib import Path

import msgspec
import pytest
from msgspec import structs

from apcd.config import build_config
from apcd.controller import APCController
from apcd.protocol import PlanUpdate
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.wire.replies import LinkStatus, PathStatus, Status
from apcd.tools.demo.diagram import ASCII_STAND_INS, diagram
from apcd.tools.demo.screen import frame
from apcd.tools.demo.session import CONFIG_TEXT, hardware_at
from apcd.tools.demo.state import DemoState

CONFIG = build_config(tomllib.loads(CONFIG_TEXT), Path())
HARDWARE = hardware_at(CONFIG.network, 0.0)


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
    state = DemoState(CONFIG, HARDWARE, update(plan, 1, 1))
    state.take_plan(update(plan, 2, 1))
    state.take_plan(update(structs.replace(plan, feasible=False), 3, 3))
    assert [change.version for change in state.changes] == [1, 3]


def status(bounds, verdict, is_dark=False):
    figures = {"fidelity": sum(bounds) / 2, "fidelity_interval": bounds, "verdict": verdict}
    path = PathStatus(
        path="alice-bob", kind="path", target_fidelity=0.87, version=1, feasible=True, **figures
    )
    values = {"f0": 0.9, "up": not is_dark}
    links = tuple(
        LinkStatus(link=name, values=values, age_s=0, stale=False, dark=is_dark) for name in HARDWARE
    )
    return Status(epoch="", uptime_s=1, problems=(), paths=(path,), links=links, agents=(), counters={})


def test_the_screen_has_the_truth_under_an_interval_that_shrinks(plan):
    state, bars = DemoState(CONFIG, HARDWARE, update(plan, 1, 1)), []
    for bounds, verdict in (((0.81, 0.93), "unconfirmed"), ((0.85, 0.87), "confirmed")):
        state.take_status(status(bounds, verdict), 1.0)
        heading, said, true = frame(state, 80, 24, "").plain.split("\n")[15:18]
        assert heading.endswith(f" {verdict}") and said.endswith(f"{bounds[0]:.3f} to {bounds[1]:.3f}")
        assert said[true.index("●")] == "━"
        bars.append(said.count("━"))
    assert bars[0] > 4 * bars[1]
    assert state.truth < 0.87 <= plan.predicted.fidelity


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (30, 24), (3, 24)])
def test_a_frame_fills_the_screen_and_no_more(plan, width, height):
    state = DemoState(CONFIG, HARDWARE, update(plan, 1, 1))
    paused = structs.replace(plan, feasible=False, reason="link 'r1-r2' is down")
    for version in range(2, 200):
        state.take_plan(update(paused if version % 2 else plan, version, version, "why " * 50))
        state.take_status(status((0.2, 1.0), "unconfirmed", is_dark=version % 2), 0.1 * version)
    lines = frame(state, width, height, "hint").plain.split("\n")
    assert len(lines) == height
    assert max(map(len, lines)) <= width
    assert "".join(lines).translate(ASCII_STAND_INS).isascii()
    assert width < 80 or any("stopped: link 'r1-r2' is down" in line for line in lines)
