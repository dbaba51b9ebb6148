"""The files that ``record.py`` took from release 960f84a, whose store has learnt from delivered pairs."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest

from apcd.config import load_config
from tests.apcd.daemon.true_reports import truly
from tests.daemon_process import DaemonProcess, wait_until
from tests.helpers import run_apcd

RELEASE = Path(__file__).parent / "960f84a"
NETWORK, TRACE = RELEASE / "network.toml", RELEASE / "trace.jsonl"
STORED = json.loads((RELEASE / "stored.json").read_text())
ANOTHER_LAB = '[[link]]\nname = "x-y"\nnodes = ["x", "y"]\nf0 = 0.9\n'


def test_the_store_in_the_default_folder_opens_whole_even_if_another_config_runs_first(tmp_path):
    shutil.copytree(RELEASE / "state", tmp_path / "apcd")
    (tmp_path / "other").mkdir()
    options = {"state_dir": None, "env": {"XDG_STATE_HOME": str(tmp_path)}}
    with DaemonProcess(tmp_path / "other", ANOTHER_LAB, **options) as other:
        assert other.status().problems == ()

    daemon = DaemonProcess(tmp_path, NETWORK.read_text(), **options)
    for _ in range(2):  # The second start reads what the first has brought forward.
        with daemon, daemon.control() as control:
            status, history = control.status(), msgspec.to_builtins(control.history(limit=1000))
            assert daemon.terminate() == 0
        absent = ("node_silent", "node_left", "path_not_running", "path_blocked", "path_awaits_plan")
        assert all(one.kind in absent for one in status.ranked_problems)  # Its agents are long gone.
        paths = {one.path: one for one in status.paths}
        assert {name: one.target_fidelity for name, one in paths.items()} == {
            one["path"]: one["target_fidelity"] for one in STORED["paths"]
        }
        assert all(paths[name].version >= version for name, version in STORED["versions"].items())
        values = status.links[0].values
        assert (values["f0"], values["loss_db"]) == pytest.approx((0.94, 1.5))
        assert [(node.node, node.values) for node in status.nodes if node.values] == [("b", {"p1": 2e-4})]
        assert [agent.node for agent in status.agents] == ["d"]
        assert json.loads(json.dumps(history[: len(STORED["history"])])) == STORED["history"]
        measured = STORED["paths"][0]["measured"]
        assert paths["ac"].measured.reports == 8
        assert paths["ac"].measured.fidelity == pytest.approx(measured["fidelity"], abs=1e-4)
        assert paths["ac"].correction is not None


def upgraded(text, folder):
    shutil.copytree(RELEASE / "state", folder / "state")
    return DaemonProcess(folder, text)


@pytest.mark.parametrize(
    "laws", ["[defaults]", '[planner]\ngate_noise = "lumped"\n[defaults]\nmemory_noise = "depolarizing"']
)
def test_the_plan_meets_its_target_on_the_hardware_that_was_measured(laws, tmp_path):
    """The reports were drawn under the old laws, with an ``f0`` of 0.91 where telemetry said 0.94."""
    old = '[planner]\ngate_noise = "lumped"\n[defaults]\nmemory_noise = "depolarizing"'
    (file := tmp_path / "true.toml").write_text(NETWORK.read_text().replace("[defaults]", old))
    config = load_config(file)
    route = config.network.route("abc")
    true = route.with_values({"a-b": route.links[0].updated({"f0": 0.91}), "b-c": route.links[1]})
    with upgraded(NETWORK.read_text().replace("[defaults]", laws), tmp_path) as daemon:
        wait_until(lambda: not daemon.status().paths[0].switch)
        path, update = daemon.status().paths[0], daemon.snapshot()["ac"]
    fidelity = truly(update, true, config.planner).fidelity
    assert path.feasible and fidelity >= path.target_fidelity - 0.002
    assert path.fidelity_interval[0] < fidelity < path.fidelity_interval[1]


@pytest.mark.parametrize("edit", [("p2 = 0.008", "p2 = 0.004"), ("t_meas_s = 1e-6", "t_meas_s = 2e-6")])
def test_what_was_learnt_is_forgotten_if_the_hardware_was_edited(edit, tmp_path):
    with upgraded(NETWORK.read_text().replace(*edit), tmp_path) as daemon:
        path = daemon.status().paths[0]
    assert (path.measured, path.correction) == (None, None)


def test_the_trace_is_read_whole():
    result = run_apcd("send", "--dry-run", "--config", NETWORK, TRACE)
    assert result.returncode == 0, result.stderr
    samples = [line.split()[1:] for line in result.stdout.splitlines()]
    assert samples[:3] == [["a-b", "loss_db=1.5", f"f0={f0}"] for f0 in (0.96, 0.95, 0.94)]
    assert samples[3] == ["node", "b", "p1=0.0002"]
    assert [sample[:2] for sample in samples[4:]] == [["path", "ac"]] * 12
