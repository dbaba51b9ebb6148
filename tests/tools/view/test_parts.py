import math
import re
from itertools import combinations

import networkx
import pytest

from apcd.protocol.wire.replies import LinkStatus, Measured, PathStatus
from apcd.protocol.wire.timeline import PathPoint, PathRecord, Period, Timeline
from apcd.tools.report.markup import element
from apcd.tools.view.layout import lay_out
from apcd.tools.view.query import Query
from apcd.tools.view.record import record
from apcd.tools.view.tables import links_table, path_badge, paths_table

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


def night(problems=()):
    """A synthetic 1,000 minutes. The path is out in minutes 200 to 300, and the daemon in 605 to 800."""

    def point(minute):
        fidelity, out_s = (None, 600) if 200 <= minute < 300 else (0.95, 0)
        return PathPoint(
            ts=60 * minute, target=0.9, predicted=fidelity, predicted_worst=fidelity, measured=None,
            measured_worst=None, verdict=None, pairs=0, recorded_s=600, confirmed_s=600 - out_s,
            unconfirmed_s=0, outage_s=out_s,
        )  # fmt: skip

    points = tuple(point(minute) for minute in range(0, 1000, 10) if not 605 < minute < 800)
    path = PathRecord(
        path="p",
        pairs=1,
        recorded_s=48_000,
        confirmed_s=30_000,
        unconfirmed_s=12_000,
        outage_s=6000,
        points=points,
    )
    timeline = Timeline(
        since_ts=0, until_ts=60_000, step_s=600, paths=(path,), links={}, problems=tuple(problems),
        outages=(period(200, 300, "Link ab is down."),), stops=(period(605, 800, "the daemon was stopped"),),
    )  # fmt: skip
    return element("div", *record(timeline, Query("p"), lambda name: True))


def period(start, end, text, severity="critical"):
    return Period(start_ts=60 * start, end_ts=60 * end, kind="", subject="p", severity=severity, text=text)


def test_an_outage_and_a_stop_of_the_daemon_are_gaps_in_the_line():
    drawn = night()
    runs = re.findall(r"M([\d.]+) [\d.]+H([\d.]+)", drawn.find(".//path[@class='line predicted']").get("d"))
    assert [float(x) for run in runs for x in run] == pytest.approx([0, 20, 30, 60.5, 80, 100], abs=0.21)
    assert "".join(drawn[0].itertext()).endswith(
        "1 pair reported, confirmed on target for 8.3 h, unconfirmed for 3.3 h, out for 100.0 min. "
        "The daemon was stopped for 3.2 h, which leaves gaps."
    )


def test_long_warnings_push_no_outage_out_of_the_record():
    text = "".join(night(period(0, 900, "A link is stale.", "warning") for _ in range(60)).itertext())
    assert "Path p. Link ab is down." in text
    assert "This leaves out 12 more." in text


@pytest.mark.parametrize(
    ("known", "style", "words"),
    [
        ({"verdict": "unconfirmed"}, "absent", "unmeasured"),
        ({"verdict": "missed"}, "bad", "measured below target"),
        ({"not_running": "node a was shut down"}, "bad", "not running"),
        ({"resting": True}, "absent", "waiting for applications"),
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
    assert (path_badge(path).get("class"), path_badge(path).text) == (f"badge {style}", words)


@pytest.mark.parametrize(
    ("bounds", "same_steps", "shown"),
    [((0.3, 0.95), True, "0.30 to 0.95few tests so far"), ((0.65, 0.69), False, "")],
)
def test_no_figure_of_a_few_tests_or_of_another_plan_stands_beside_a_confirmed_target(
    bounds, same_steps, shown
):
    rates = {"rate_hz": 1, "rate_interval_hz": (0, 2)}
    measured = Measured(reports=1, same_steps=same_steps, fidelity=0.67, fidelity_interval=bounds, **rates)
    path = PathStatus(path="p", kind="path", target_fidelity=0.9, verdict="confirmed", measured=measured)
    assert "".join(next(paths_table([path])).find(".//td[@data-heading='tested pairs']").itertext()) == shown


def test_a_link_is_shown_as_it_is_believed_and_not_by_its_last_sample():
    values = {"up": True, "f0": 0.8, "loss_db": 1.0, "t2_s": 1.0}
    link = LinkStatus(link="ab", values=values, believed={"f0": 0.95}, f0_sd=0.01, age_s=1, stale=False)
    cell = next(links_table([link])).find(".//td[@data-heading='raw fidelity']")
    assert list(cell.itertext()) == ["0.9500", "± 0.0100"]
