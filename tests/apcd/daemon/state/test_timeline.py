"""The record: days of it on a virtual clock, and once in a real daemon."""

import asyncio
import json
import sqlite3
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec import structs

from apcd.config import load_config
from apcd.core.network.topology import Route
from apcd.daemon.monitoring import timeline as keeping
from apcd.daemon.state import timeline
from apcd.daemon.state.timeline import Look, PathLook, Span
from apcd.errors import InputError
from apcd.protocol import TelemetryPublisher
from apcd.protocol.wire.replies import Correction, PathStatus, Problem
from apcd.protocol.wire.requests import GetTimeline
from tests.apcd.daemon.true_reports import drawn_report, truly
from tests.daemon_process import PATIENCE_S, DaemonProcess, wait_until
from tests.helpers import run_apcd

START, HOUR, DAY = 1_800_000_000.0, 3600.0, 86_400.0
DARK = Problem("link_dark", "critical", "link", "l", "Link l is dark.", paths=("p",))


class Lab:
    """A path and a link on a virtual clock, before the real keeper. The path delivers 3 pairs a look."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.now, self.wall_offset, self.pairs = folder, 0.0, START, 0
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.ts)
        monkeypatch.setattr(keeping, "time", clock)
        self.start()

    @property
    def ts(self):
        return self.now + self.wall_offset

    def start(self):
        self.daemon = SimpleNamespace(
            folder=SimpleNamespace(store_file=self.folder / "state.sqlite3"),
            deliveries=SimpleNamespace(collect=self._collect),
            timeline_error=None,
        )
        self.keeper = keeping.Timekeeper(self.daemon)

    def _collect(self, _path):
        self.pairs += 3
        return 3, 100, 0.94

    async def run(self, seconds, fidelity=0.95, problems=(), **more):
        path = PathStatus(
            path="p",
            kind="path",
            target_fidelity=0.9,
            version=1,
            fidelity=fidelity,
            **{"feasible": not problems} | more,
        )
        for look in range(round(seconds / 30)):
            self.keeper.note([path], [("l", not problems, fidelity, 1.0, 0, 0, 0, 1.0)], problems)
            if look % 30 == 0:
                await self.keeper.write()
            self.now += 30
        await self.keeper.write()

    async def read(self, window_s, **choice):
        return await self.keeper.read(GetTimeline(window_s=window_s, **choice))


def times(periods):
    return [(one.start_ts - START, one.end_ts and one.end_ts - START) for one in periods]


def test_days_across_restarts_keep_every_pair_a_short_dip_and_a_short_outage(tmp_path, monkeypatch):
    async def story():
        lab = Lab(tmp_path, monkeypatch)
        await lab.run(HOUR)
        await lab.run(90, problems=(DARK,))
        await lab.run(30, fidelity=0.91)
        await lab.run(7 * HOUR - 120)
        await lab.keeper.close()
        lab.now = 2 * DAY
        lab.start()
        await lab.run(HOUR)
        await lab.run(HOUR, problems=(DARK,))  # It dies in this outage.
        down = timeline.read(tmp_path / timeline.FILE_NAME, GetTimeline(), START + 3 * DAY, is_live=False)
        assert times(down.outages) == [(2 * DAY + HOUR, 2 * DAY + 2 * HOUR)]
        assert times(down.stops)[-1] == (2 * DAY + 2 * HOUR, None)
        lab.now = 4 * DAY
        lab.start()
        await lab.run(HOUR)
        return lab.pairs, [await lab.read(days * DAY, points=100) for days in (5, 30, 300)]

    pairs, views = asyncio.run(story())
    for view in views:
        (path,) = view.paths
        assert len(path.points) <= 100 and path.pairs == pairs
        assert path.outage_s == pytest.approx(90 + HOUR, abs=30)
        assert path.recorded_s == pytest.approx(11 * HOUR, abs=60)
        assert path.unconfirmed_s + path.outage_s == pytest.approx(path.recorded_s) and not path.confirmed_s
        assert min(one.predicted_worst or 1 for one in path.points) == 0.91
        assert min(one.predicted or 1 for one in path.points) > 0.949
        assert [one.measured for one in path.points] == pytest.approx([0.94] * len(path.points))
        assert min(one.worst["f0"] for one in view.links["l"]) == 0.91
        assert times(view.outages) == [(HOUR, HOUR + 90), (2 * DAY + HOUR, 2 * DAY + 2 * HOUR)]
        assert times(view.problems) == times(view.outages) and view.outages[0].text == DARK.sentence
        assert times(view.stops) == [(8 * HOUR, 2 * DAY), (2 * DAY + 2 * HOUR, 4 * DAY)]
        assert [one.kind for one in view.stops] == ["stopped", "vanished"]
    assert not any(9 * HOUR < one.ts - START < 46 * HOUR for one in views[0].paths[0].points)
    with sqlite3.connect(tmp_path / timeline.FILE_NAME) as database:
        assert database.execute("SELECT count(*) FROM paths WHERE step <= 60").fetchone() == (370 + 130,)


@pytest.mark.parametrize("step_s", [-HOUR / 2, -3650 * DAY, 3650 * DAY])
def test_a_clock_that_steps_loses_nothing(tmp_path, monkeypatch, step_s):
    async def story():
        lab = Lab(tmp_path, monkeypatch)
        await lab.run(HOUR)
        await lab.run(60, problems=(DARK,))
        lab.wall_offset += step_s
        await lab.run(60, problems=(DARK,))
        assert [one.end_ts for one in (await lab.read(60)).problems] == [None]
        lab.wall_offset = START
        await lab.run(60)
        return await lab.read(DAY)

    view = asyncio.run(story())
    assert view.paths[0].unconfirmed_s >= HOUR
    assert all(one.end_ts >= one.start_ts for one in view.problems)


@pytest.mark.parametrize("fault", ["full", "damaged"])
def test_the_record_goes_on_after_a_failed_write(tmp_path, monkeypatch, fault):
    def connect_full(*arguments, connect=sqlite3.connect, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 1")
        return database

    async def story():
        lab = Lab(tmp_path, monkeypatch)
        with monkeypatch.context() as patch:
            if fault == "full":
                patch.setattr(sqlite3, "connect", connect_full)
            else:
                (tmp_path / timeline.FILE_NAME).write_text("no database" * 100)
            await lab.keeper.write()
            assert lab.daemon.timeline_error
            await lab.run(90, problems=(DARK,))
            await lab.run(60)
        view = await lab.read(HOUR)
        assert times(view.outages) == [(0, 90)] and view.paths[0].pairs == lab.pairs
        assert not lab.daemon.timeline_error

    asyncio.run(story())


def test_one_outage_spans_its_trials_and_has_its_longest_cause(tmp_path, monkeypatch):
    silent, trial = (structs.replace(DARK, kind=kind, sentence=kind) for kind in ("node_silent", "on_trial"))
    on_trial = Correction(fidelity=0.0, rate_factor=1.0, on_trial=True)

    async def story():
        lab = Lab(tmp_path, monkeypatch)
        await lab.run(30, problems=(silent,))
        await lab.run(90, problems=(DARK,))
        await lab.run(30, problems=(trial,), feasible=True, correction=on_trial)
        await lab.run(30, problems=(silent,))
        await lab.run(60, verdict="confirmed")
        return await lab.read(HOUR)

    view = asyncio.run(story())
    assert times(view.outages) == [(0, 180)] and view.outages[0].text == DARK.sentence
    assert (view.paths[0].confirmed_s, view.paths[0].unconfirmed_s) == (60, 0)


def test_a_view_is_bounded_and_keeps_the_longest_periods(tmp_path):
    file, paths = tmp_path / "file", [PathLook(f"'\"é{n}", 0.9, 0.95, 2, True, False) for n in range(500)]
    spans = [Span(START + n / 100, "link", "link_down", "l", end_ts=START + n) for n in range(1100)]
    timeline.write(file, [Look(START + 300, 300, paths, [])], spans, Span(START + 300, "stop", "", ""), None)
    view = timeline.read(file, GetTimeline(window_s=300), START + 300, is_live=True)
    assert sum(len(one.points) for one in view.paths) <= 10_000 and len(view.paths) == 500
    assert view.left_out == 100 and min(one.end_ts for one in view.problems) == START + 100
    one = timeline.read(file, GetTimeline(window_s=300, path="'\"é7"), START + 300, is_live=True)
    assert [point.verdict for point in one.paths[0].points] == ["confirmed"] * 30 and not one.problems
    with pytest.raises(InputError, match="no path 'q'"):
        timeline.read(file, GetTimeline(path="q"), START, is_live=True)


def test_a_daemon_records_a_loss_of_heralds_and_plans_are_made_on_what_it_learnt(tmp_path):
    rng = np.random.default_rng(0)

    def shown(command, *arguments):
        config = [daemon.config_file] if command == "plan" else ["--config", daemon.config_file]
        result = run_apcd(command, *config, *arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    with DaemonProcess(tmp_path) as daemon, daemon.control() as control:
        described = load_config(daemon.config_file).network.route("abc")
        true = Route(described.nodes, tuple(structs.replace(link, f0=0.96) for link in described.links))
        first = daemon.wait_for_plan("ac")
        report = drawn_report(first, true, rng)
        with TelemetryPublisher(daemon.bus, timeout_s=PATIENCE_S) as publisher:
            publisher.send_delivered("ac", **report)
            publisher.send_node("b", p2=1e-3)
            wait_until(lambda: any(one.pairs for one in control.timeline().paths))
            (learnt,) = json.loads(shown("plan", "--learnt", "--explain", "--json"))
            really = truly(SimpleNamespace(plan={key: learnt[key] for key in first.plan}), true).fidelity
            assert really == pytest.approx(learnt["predicted"]["fidelity"], abs=0.008) and really > 0.925
            publisher.send("a-b", attempts=10**9, heralds=0)
            cause = wait_until(lambda: [one.text for one in control.timeline().outages if "a-b" in one.text])[
                0
            ]
        control.remove("ac")
        wait_until(lambda: all(one.end_ts for one in control.timeline().outages))
        assert len(json.loads(shown("timeline", "--changes", "--json"))) == len(control.history())
        daemon.kill()
        assert cause in shown("timeline", "--state", daemon.state_dir, "--path", "ac")
        daemon.start()
        view = control.timeline(HOUR, path="ac")
        assert daemon.terminate() == 0
    assert view.paths[0].pairs == report["pairs"]
    (measured,) = (one.measured for one in view.paths[0].points if one.measured)
    assert measured == pytest.approx(truly(first, true).fidelity, abs=0.02)
    assert [(one.subject, one.kind) for one in view.outages] == [("ac", "link_dark")]
    assert [one.kind for one in view.stops] == ["vanished"]
