import json
from itertools import groupby

import msgspec
import pytest

from apcd.config import load_config
from apcd.tools.logs.log import read_log
from apcd.tools.replay.run import replay
from tests.daemon_process import TWO_LINKS, DaemonProcess, wait_until
from tests.helpers import run_apcd

LOG = "time,link,f0\n1767225600,a-b,0.98\n1767225610,a-b,0.9\n1767225630,a-b,0.91\n"


@pytest.fixture
def files(tmp_path):
    (tmp_path / "net.toml").write_text(TWO_LINKS.replace('"ac"', '"[bold]ac"'))
    (tmp_path / "log.csv").write_text(LOG)
    return tmp_path / "net.toml", tmp_path / "log.csv"


def test_json_has_the_scores_of_every_policy_and_reports_are_written(files, tmp_path):
    page, table = tmp_path / "out.html", tmp_path / "out.csv"
    done = run_apcd("replay", *files, "--json", "--report", page, "--report", table)
    scores = json.loads(done.stdout)["paths"]["[bold]ac"]
    assert {"adaptive", "oracle", "frozen", "paper", "static-raw", "static-bbpssw-6"} <= scores.keys()
    assert {"good_pairs", "seconds_below_target", "plan_changes"} <= scores["frozen"].keys()
    assert scores["frozen"]["seconds_below_target"] == pytest.approx(20)
    assert (scores["adaptive"]["seconds_below_target"], scores["adaptive"]["plan_changes"] > 0) == (0, True)
    assert "static-raw" in page.read_text()
    assert "static-raw" in table.read_text()


def test_the_table_shows_the_chosen_policies_of_a_piped_log(files):
    done = run_apcd("replay", files[0], "-", "--policy", "frozen", input=LOG)
    assert "[bold]ac: target fidelity 0.93" in done.stdout
    assert "times the best baseline, frozen" in done.stdout
    assert "oracle" not in done.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--policy", "orakel"], "did you mean 'oracle'"),
        (["--speed", "2"], "--speed needs --live"),
        (["--live", "--speed", "0"], "--speed must be above 0"),
        (["--live", "--json"], "--live scores nothing"),
    ],
)
def test_options_that_make_no_sense_are_refused(files, options, message):
    done = run_apcd("replay", *files, *options)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_live_sends_the_log_to_the_daemon_of_the_config(files, tmp_path):
    with DaemonProcess(tmp_path) as daemon:
        first = daemon.wait_for_plan("ac")
        done = run_apcd("replay", daemon.config_file, files[1], "--live", "--speed", 100)
        assert done.stdout.startswith("Sent 3 samples")
        wait_until(lambda: daemon.snapshot()["ac"].plan["steps"] != first.plan["steps"])


def test_a_recorded_run_replays_to_the_same_sequence_of_plans(tmp_path):
    recording = tmp_path / "run.jsonl"
    samples = [
        ("a-b", {"f0": 0.9}),
        ("b-c", {"f0": 0.85, "t2_s": 0.01}),
        ("a-b", {"up": False}),
        ("a-b", {"up": True, "f0": 0.99}),
        ("b-c", {"f0": 0.99}),
    ]
    with DaemonProcess(tmp_path, record=recording.name) as daemon:
        for link, values in samples:
            steps = daemon.wait_for_plan("ac").plan["steps"]
            daemon.send(link, **values)
            wait_until(lambda steps=steps: daemon.snapshot()["ac"].plan["steps"] != steps)
        assert daemon.terminate() == 0
    records = [json.loads(line) for line in recording.read_text().splitlines()]
    live = [steps for steps, _ in groupby(record["plan"]["steps"] for record in records if "plan" in record)]
    config = load_config(daemon.config_file)
    replayed = replay(config, read_log([recording], config.network.links), ()).requests["ac"].changes
    assert len(live) == len(samples) + 1
    assert [json.loads(msgspec.json.encode(change.plan.steps)) for change in replayed] == live
