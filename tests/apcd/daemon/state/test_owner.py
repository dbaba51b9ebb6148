"""Each config has a state of its own."""

import os
import shutil

import pytest

from apcd.config import load_config
from apcd.daemon.state.owner import claim_state
from apcd.daemon.state.store import Batch, Store
from apcd.daemon.switching.versions import Proposal
from tests.daemon_process import TWO_LINKS, DaemonProcess, wait_until
from tests.plans import plan_on

OTHER = '[[link]]\nname = "x-y"\nnodes = ["x", "y"]\nf0 = 0.9\n'


@pytest.mark.parametrize("state_dir", [None, "../shared"])
def test_a_second_config_neither_erases_nor_inherits(tmp_path, state_dir):
    def daemon(name, config):
        (tmp_path / name).mkdir()
        env = {"XDG_STATE_HOME": str(tmp_path)}
        return DaemonProcess(tmp_path / name, config, state_dir=state_dir, env=env)

    first, second = daemon("first", TWO_LINKS), daemon("second", TWO_LINKS.replace("0.98", "0.97"))
    with first, first.control() as control:
        control.add(name="added", nodes=["a", "b"], target_fidelity=0.9)
        first.send("a-b", f0=0.95)
        wait_until(lambda: first.status().links[0].values["f0"] == 0.95)
        assert first.terminate() == 0
    with second, first:
        states = [one.status() for one in (first, second)]
    assert [one.links[0].values["f0"] for one in states] == [0.95, 0.97]
    assert [[path.path for path in one.paths] for one in states] == [["ac", "added"], ["ac"]]


def run(file, network=None):
    """The folder in which a daemon on this config leaves a plan."""
    if network:
        file.parent.mkdir(exist_ok=True)
        file.write_text(f'[daemon]\nstate_dir = "state"\n{network}')
    state = claim_state(file, load_config(file))
    store = Store(state.store_file)
    store.write(Batch({("plans", "ac"): Proposal("ac", plan_on("abc"), True, "").versioned(1, None)}), 1)
    store.close()
    os.close(state._lock)
    return state.store_file.parent.resolve()


def test_a_config_keeps_its_state_when_edited_renamed_linked_or_copied_with_it(tmp_path, monkeypatch):
    lab = tmp_path / "lab"
    assert run(lab / "a.toml", TWO_LINKS) == lab / "state"
    assert run(lab / "b.toml", TWO_LINKS) == lab / "state" / "b-1"
    assert run(lab / "a.toml", OTHER) == lab / "state"
    assert run((lab / "b.toml").rename(lab / "c.toml")) == lab / "state" / "b-1"
    (lab / "link.toml").symlink_to("c.toml")
    monkeypatch.chdir(lab)
    assert run((lab / "link.toml").relative_to(lab)) == lab / "state" / "b-1"
    copy = shutil.copytree(lab, tmp_path / "copy")
    assert run(copy / "c.toml") == copy / "state" / "b-1"


def test_the_state_of_a_config_that_is_gone_is_kept_from_another_network(tmp_path):
    run(tmp_path / "a.toml", TWO_LINKS)
    (tmp_path / "a.toml").unlink()
    assert run(tmp_path / "b.toml", OTHER) == tmp_path / "state" / "b-1"
    assert run(tmp_path / "c.toml", TWO_LINKS.replace('"ac"', '"renamed"')) == tmp_path / "state"
