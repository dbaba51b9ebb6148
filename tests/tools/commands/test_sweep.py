import csv
import json
import os
import signal
import subprocess

import pytest

from apcd.config import load_config
from apcd.tools.logs.log import read_log
from apcd.tools.replay.run import replay
from tests.daemon_process import PATIENCE_S, wait_until
from tests.helpers import APCD, run_apcd

CONFIG = """
[[link]]
name = "a-b"
nodes = ["a", "b"]
f0 = 0.96
loss_db = 10
attempt_s = 1e-3

[[path]]
name = "[bold]ab"
nodes = ["a", "b"]
target_fidelity = 0.92
"""
LOG = "ts,f0,loss_db\n0,0.96,10\n10,0.9,10\n20,0.96,10\n30,0.96,20\n40,0.96,20\n"
OVER_THE_LOG = ("net.toml", "log.csv", "--vary", "hysteresis=0,100", "--vary", "efficiency=1,0.5", "--json")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "net.toml").write_text(CONFIG)
    (folder / "log.csv").write_text(LOG)
    return folder


def sweep(folder, *arguments):
    done = run_apcd("sweep", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def pooled(folder):
    return json.loads(sweep(folder, *OVER_THE_LOG, "--jobs", 2).stdout)["rows"]


def test_plans_follow_the_closed_form(folder):
    done = sweep(
        folder, "net.toml", "--vary", "f0=0.96,0.4", "--vary", "loss_db=0:20:3", "-j1", "-o", "out.csv"
    )
    rows = list(csv.DictReader((folder / "out.csv").read_text(encoding="utf-8").splitlines()))
    assert [float(row["goodput_hz"]) for row in rows] == pytest.approx([1000, 100, 10, 0, 0, 0])
    assert [(row["loss_db"], row["feasible"]) for row in rows[2:4]] == [("20", "true"), ("0", "false")]
    assert done.stdout.count("[bold]ab") == 6


def test_each_point_scores_as_a_replay_of_its_own_config_does(folder, pooled):
    assert len(pooled) == 8
    for row in pooled:
        edited = f"[defaults]\nefficiency = {row['efficiency']}\n[replan]\nhysteresis = {row['hysteresis']}\n"
        (folder / "one.toml").write_text(edited + CONFIG)
        alone = replay(load_config(folder / "one.toml"), read_log([folder / "log.csv"], ["a-b"]), ["oracle"])
        score = alone.summary()["paths"][row["path"]][row["policy"]]
        del score["good_pairs_range"]  # A table's cell holds one number.
        assert score.items() <= row.items()
    assert len({row["good_pairs"] for row in pooled if row["policy"] == "adaptive"}) == 4


def test_a_swept_metric_overrides_the_log(folder):
    done = sweep(folder, "net.toml", "log.csv", "--vary", "f0=0.99", "--policy", "adaptive", "--json")
    (row,) = json.loads(done.stdout)["rows"]
    assert (row["good_pairs"], row["regret"]) == (pytest.approx(30 * 100 + 10 * 10), None)
    assert "whatever the logs say" in done.stderr


def test_a_dask_cluster_gives_the_rows_of_the_pool(folder, pooled):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, processes=False, **local) as cluster:
        done = sweep(folder, *OVER_THE_LOG, "--cluster", cluster.scheduler_address)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 4
    assert json.loads(done.stdout)["rows"] == pooled


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--vary hysteresis=0,1", "name a log"),
        ("--vary f0=0.9 --link a-b", "need a log"),
        ("--vary f0=0.9 -o log.csv", "exists and is not an export"),
        ("--vary f0=0.9 -j2 --cluster 127.0.0.1:port", "drop it"),
        ("--vary f0=0.9 --cluster 127.0.0.1:port", "--cluster"),
        ("log.csv --vary p2=0,0.1 -j2 --truth", "--truth needs a synthetic trace"),
    ],
)
def test_errors_name_their_cause(folder, arguments, cause):
    done = run_apcd("sweep", "net.toml", *arguments.split(), cwd=folder)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert cause in done.stderr


@pytest.mark.parametrize("victim", ["the command", "a worker"])
def test_no_worker_outlives_a_kill(folder, victim):
    psutil = pytest.importorskip("psutil")
    (folder / "long.csv").write_text("ts,f0\n" + "".join(f"{n},0.9{n % 7}\n" for n in range(2000)))
    command = [*APCD, "sweep", "net.toml", "long.csv", "--vary", "p2=0:0.01:200", "-j2"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:

        def both_workers():
            children = psutil.Process(process.pid).children()
            found = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
            return len(found) == 2 and all(child.num_threads() > 1 for child in found) and found

        try:
            workers = wait_until(both_workers)
            os.kill(process.pid if victim == "the command" else workers[0].pid, signal.SIGKILL)
            _, said = process.communicate(timeout=PATIENCE_S)  # The workers hold this pipe too.
        finally:
            process.kill()
    if victim == "a worker":
        assert process.returncode == 2
        assert "a worker was killed" in said


def test_ctrl_c_is_quiet_while_the_workers_start(folder):
    psutil = pytest.importorskip("psutil")
    command = [*APCD, "sweep", "net.toml", "log.csv", "--vary", "p2=0:0.01:200", "-j2"]
    options = {"cwd": folder, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, **options) as process:

        def a_worker_is_importing():
            return any(
                "spawn_main" in " ".join(child.cmdline()) and child.memory_info().rss > 30e6
                for child in psutil.Process(process.pid).children()
            )

        try:
            wait_until(a_worker_is_importing)
            os.killpg(process.pid, signal.SIGINT)
            _, said = process.communicate(timeout=PATIENCE_S)
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in said) == (130, False)
