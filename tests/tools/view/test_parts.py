import math
from itertools import combinations

import networkx
import pytest

from apcd.protocol.wire.replies import LinkStatus, PathStatus, Status
from apcd.tools.view.layout import lay_out
from apcd.tools.view.problems import problems
from apcd.tools.view.readings import KEPT_S, Readings
from apcd.tools.view.tables import path_health, verdict_words

GRAPHS = {
    "one link": networkx.path_graph(2),
    "chain": networkx.path_graph(6),
    "star": networkx.star_graph(7),
    "two islands": networkx.disjoint_union(networkx.cycle_graph(3), networkx.path_graph(3)),
    "large grid": networkx.grid_2d_graph(22, 15),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_nodes_lie_apart_and_within_the_map(name):
    layout = lay_out(tuple((str(a), str(b)) for a, b in GRAPHS[name].edges))
    places = list(layout.places.values())
    assert all(0 <= x <= 1 and 0 <= y <= layout.height for x, y in places)
    assert min(math.dist(a, b) for a, b in combinations(places, 2)) > 0.8 / len(places)


def test_a_chain_runs_from_left_to_right():
    layout = lay_out((("a", "b"), ("b", "c")))
    assert [x for x, _ in layout.places.values()] == pytest.approx([0, 0.5, 1], abs=0.01)


def test_hours_of_changes_are_kept_small_and_the_last_hour_stays_true():
    readings, end = Readings(), 4 * int(KEPT_S)
    for ts in range(0, end + 1, 4):
        readings.take(ts, PathStatus(path="p", kind="path", target_fidelity=0.9, fidelity=ts / end))
    assert len(readings.times) <= 240
    drawn = [reading.fidelity * end for reading in readings.binned(end - KEPT_S, end, 6)]
    assert drawn == pytest.approx([end - KEPT_S * left / 6 for left in range(5, -1, -1)], abs=60)


def test_nothing_is_drawn_for_a_time_without_the_daemon():
    readings, path = Readings(), PathStatus(path="p", kind="path", target_fidelity=0.9, fidelity=0.95)
    for ts, seen in ((2, path), (3, None), (4, path)):
        readings.take(ts, seen)
    assert [reading.fidelity for reading in readings.binned(0, 4, 4)] == [None, 0.95, None, 0.95]


@pytest.mark.parametrize(
    ("known", "style", "words"),
    [
        ({"verdict": "unconfirmed"}, "good", "on target by the config's word"),
        ({"verdict": "confirmed", "fidelity_interval": (0.9, 0.92)}, "good", "confirmed"),
        ({"verdict": "unconfirmed", "fidelity_interval": (0.8, 1)}, "stale", "unconfirmed"),
        (
            {"verdict": "unconfirmed", "fidelity_interval": (0.8, 1), "confirm_s": 39.5},
            "stale",
            "unconfirmed, for about 40 s more",
        ),
    ],
)
def test_a_measured_path_is_green_only_once_it_is_confirmed(known, style, words):
    path = PathStatus(path="p", kind="path", target_fidelity=0.9, version=1, feasible=True, **known)
    assert (path_health(path)[0], verdict_words(path)) == (style, words)


def test_a_dark_link_is_named_once():
    link = LinkStatus(link="ab", values={"up": False}, age_s=1, stale=False, dark=True)
    said = ("link dark, as its heralds have stopped: ab",)
    status = Status(epoch="", uptime_s=1, problems=said, paths=(), links=(link,), agents=(), counters={})
    assert [one.sentence for one in problems(status)] == ["Link ab is dark: its heralds have stopped."]
