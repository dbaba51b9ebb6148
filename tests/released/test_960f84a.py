"""The files that ``record.py`` took from release 960f84a, whose store has learnt from delivered pairs."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest

from apcd.config import load_config
from apcd.core.models.registry import path_model
from apcd.daemon.state.old_learning import brought_forward
from apcd.daemon.state.store import read_store
from tests.daemon_process import DaemonProcess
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
        assert not [one for one in status.problems if "agent" not in one and "plan" not in one]
        paths = {one.path: one for one in status.paths}
        assert {name: one.target_fidelity for name, one in paths.items()} == {
            one["path"]: one["target_fidelity"] for one in STORED["paths"]
        }
        assert all(paths[name].version >= version for name, version in STORED["versions"].items())
        values = status.links[0].values
        assert (values["f0"], values["loss_db"]) == pytest.approx((0.94, 1.5))
        assert [(node.node, node.values) for node in status.nodes] == [("b", {"p1": 2e-4})]
        assert [agent.node for agent in status.agents] == ["d"]
        assert json.loads(json.dumps(history[: len(STORED["history"])])) == STORED["history"]
        measured = STORED["paths"][0]["measured"]
        assert (paths["ac"].measured.reports, paths["ac"].measured.fidelity) == (8, measured["fidelity"])
        assert paths["ac"].correction is not None


def learnt_under(text, folder):
    (file := folder / "lab.toml").write_text(text)
    config, stored = load_config(file), read_store(RELEASE / "state" / "state.sqlite3")
    links = {
        name: link.with_node(link.node("b").updated({"p1": 2e-4}))
        for name, link in config.network.links.items()
    }
    links["a-b"] = links["a-b"].updated({"f0": 0.94, "loss_db": 1.5})
    learning = brought_forward(stored.corrections["ac"], links, config)
    return config, links, learning.still_valid(config.network, config.planner)


@pytest.mark.parametrize(
    "laws", ["[defaults]", '[planner]\ngate_noise = "lumped"\n[defaults]\nmemory_noise = "depolarizing"']
)
def test_the_correction_predicts_what_was_measured_under_the_new_laws_or_the_old(laws, tmp_path):
    config, links, learning = learnt_under(NETWORK.read_text().replace("[defaults]", laws), tmp_path)
    route = config.network.route("abc").with_values(learning.corrected(links, config.network))
    steps, measured = learning.routes[0].tallies[-1].steps, STORED["paths"][0]["measured"]
    predicted = path_model(route, steps, config.planner).predict(route.links, 0.0)
    assert predicted.fidelity == pytest.approx(measured["fidelity"], abs=0.002)
    assert predicted.rate_hz == pytest.approx(measured["rate_hz"], rel=0.01)


@pytest.mark.parametrize("edit", [("p2 = 0.008", "p2 = 0.004"), ("t_meas_s = 1e-6", "t_meas_s = 2e-6")])
def test_what_was_learnt_is_forgotten_if_the_hardware_was_edited(edit, tmp_path):
    assert learnt_under(NETWORK.read_text().replace(*edit), tmp_path)[2] is None


def test_the_trace_is_read_whole():
    result = run_apcd("send", "--dry-run", "--config", NETWORK, TRACE)
    assert result.returncode == 0, result.stderr
    samples = [line.split()[1:] for line in result.stdout.splitlines()]
    assert samples[:3] == [["a-b", "loss_db=1.5", f"f0={f0}"] for f0 in (0.96, 0.95, 0.94)]
    assert samples[3] == ["node", "b", "p1=0.0002"]
    assert [sample[:2] for sample in samples[4:]] == [["path", "ac"]] * 12
