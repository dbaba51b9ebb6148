"""An operator takes links and nodes out of a real daemon."""

import json

import pytest

from apcd.protocol.errors import RefusedError
from tests.apcd.daemon.publishing.test_jobs import StandIn
from tests.daemon_process import DaemonProcess, wait_until
from tests.helpers import run_apcd

LENGTHS_KM = {"ab": 5, "bd": 5, "ac": 30, "cd": 30}
SQUARE = "".join(
    f'[[link]]\nname = "{a}-{b}"\nnodes = ["{a}", "{b}"]\nf0 = 0.98\nlength_km = {km}\n'
    for (a, b), km in LENGTHS_KM.items()
) + (
    '[[path]]\nname = "free"\nsource = "a"\ndestination = "d"\ntarget_fidelity = 0.9\n'
    '[[path]]\nname = "tied"\nnodes = ["b", "d"]\ntarget_fidelity = 0.9\nweight = 0.01\n'
    "[replan]\nhold_down_s = 0\n"
)


def routes(daemon):
    return {one.path: "".join(one.nodes) for one in daemon.status().paths if one.feasible}


def test_a_pause_moves_paths_first_outlasts_a_restart_and_is_replayed(tmp_path):
    with DaemonProcess(tmp_path, SQUARE, record="trace.jsonl") as daemon:
        config = ("--config", daemon.config_file)
        assert routes(daemon) == {"free": "abd", "tied": "bd"}
        daemon.send("a-b", f0=0.98)
        done = run_apcd("control", "pause", "link", "b-d", "--for", "10m", *config)
        assert done.stdout.splitlines() == [
            "Paused link b-d",
            "free has moved to a – c – d",
            "tied has stopped: link 'b-d' is paused",
        ], done.stderr
        assert routes(daemon) == {"free": "acd"}
        daemon.send("b-d", up=False)
        wait_until(lambda: daemon.status().counters["samples_taken"] == 3)
        assert daemon.reload()["event"] == "reloaded"
        assert daemon.terminate() == 0
        daemon.start()
        status = run_apcd("status", "--check", *config)
        assert status.returncode == 0 and "Planned: link b-d is paused until 20" in status.stdout, (
            status.stdout
        )
        assert routes(daemon) == {"free": "acd"}
        daemon.send("b-d", up=True)
        with daemon.control() as control:
            control.resume("link", "b-d")
        wait_until(lambda: routes(daemon) == {"free": "abd", "tied": "bd"})
        assert daemon.terminate() == 0
    replay = run_apcd(
        "replay", daemon.config_file, tmp_path / "trace.jsonl", "--json", "--report", tmp_path / "r.html"
    )
    assert replay.returncode == 0, replay.stderr
    lines = map(json.loads, (tmp_path / "trace.jsonl").read_text().splitlines())
    began, *_, ended = (line["ts"] for line in lines if "paused" in line)
    free, tied = (json.loads(replay.stdout)["paths"][name]["adaptive"] for name in ("free", "tied"))
    assert (free["plan_changes"], free["seconds_below_target"]) == (2, 0)
    assert tied["seconds_below_target"] == pytest.approx(ended - began, abs=1e-4)


def test_a_paused_node_may_be_silent_and_returns_by_itself(tmp_path):
    settings = {"heartbeat_s": 0.1, "ack_timeout_s": 0.2}
    with DaemonProcess(tmp_path, SQUARE, **settings) as daemon, daemon.control() as control:
        StandIn(control, "b")
        wait_until(lambda: "silent agent: b" in control.status().problems)
        reply = control.pause("node", "b")
        assert (reply.moved, reply.stopped) == ({"free": ("a", "c", "d")}, {"tied": "node 'b' is paused"})
        assert control.status().problems == () and not daemon.logged("target out of reach")
        control.forget("b")
        control.pause("node", "b", 0.05)
        wait_until(lambda: routes(daemon) == {"free": "abd", "tied": "bd"})
        assert control.status().pauses == ()
        with pytest.raises(RefusedError, match="node 'b' is not paused"):
            control.resume("node", "b")
        with pytest.raises(RefusedError, match="there is no link 'b-e'"):
            control.pause("link", "b-e")
        assert control.status().pauses == ()


def test_no_job_is_admitted_over_a_paused_link(tmp_path):
    with (
        DaemonProcess(tmp_path, SQUARE, ack_timeout_s=100, lifetime_s=300) as daemon,
        daemon.control() as control,
    ):
        control.remove("free")
        control.remove("tied")
        b, _ = StandIn(control, "b"), StandIn(control, "d")
        job = b.ask("d")
        control.pause("link", "a-b")
        control.pause("link", "b-d")
        assert b.end_of(job) == "failed: link 'b-d' is paused"
        assert b.refusal("d") == "unsupported: link 'b-d' is paused"


def test_a_duration_needs_its_unit():
    done = run_apcd("control", "pause", "link", "a-b", "--for", "10")
    assert done.returncode == 2 and "--for must be a time above 0 with its unit" in done.stderr
