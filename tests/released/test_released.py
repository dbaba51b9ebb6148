"""Release 0.1.0's surface and files, as ``record.py`` took them from that release."""

import json
import re
import shutil
from pathlib import Path

import msgspec
import pytest

from apcd.config import load_config
from tests.daemon_process import DaemonProcess, free_ports
from tests.helpers import run_apcd
from tests.released import surface

RELEASE = Path(__file__).parent / "0.1.0"
NETWORK, TRACE = RELEASE / "network.toml", RELEASE / "trace.jsonl"


def holds(fact, facts):
    """What was needed may become optional."""
    if fact.startswith("needs ("):
        needed = next(one for one in facts if one.startswith("needs ("))
        return set(re.findall(r"\w+", needed)) <= set(re.findall(r"\w+", fact))
    return any(one == fact or one.startswith(f"{fact} = ") for one in facts)


def dropped(part, present):
    """By name, the released facts that no longer hold."""
    described, present = present, {}
    for name, facts in described:
        present.setdefault(name, []).extend(facts)  # Two types in one message may have the same name.
    rows = [line.split("\t") for line in (RELEASE / "surface.tsv").read_text().splitlines()]
    released = {name: facts.split("; ") for of, name, facts in rows if of == part}
    assert released
    lost = {
        name: [fact for fact in facts if fact and not holds(fact, present[name])]
        if name in present
        else "gone"
        for name, facts in released.items()
    }
    return {name: facts for name, facts in lost.items() if facts}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """Today's daemon, on the release's config and state folder."""
    folder = tmp_path_factory.mktemp("released")
    shutil.copytree(RELEASE / "state", folder / "state")
    with DaemonProcess(folder, NETWORK.read_text(), metrics=f"127.0.0.1:{free_ports(1)[0]}") as daemon:
        yield daemon


def test_python_names_and_signatures():
    ports = {"telemetry": 5570, "plans": 5571, "control": 5572}
    open_to_all_users = [f"takes {name} = 'tcp://127.0.0.1:{port}'" for name, port in ports.items()]
    assert dropped("python", surface.python()) == {
        "apcd.protocol.Bus": open_to_all_users,
        "apcd.Link": ["takes memory_noise = 'depolarizing'"],
    }


def test_commands_and_flags():
    assert dropped("commands", surface.commands()) == {}


def test_config_keys():
    assert dropped("config", surface.config_keys(NETWORK)) == {}


def test_wire_messages():
    assert dropped("wire", surface.wire()) == {}


def test_metrics(daemon):
    assert dropped("metrics", surface.metrics(daemon.settings["metrics"])) == {}


def test_the_json_of_the_commands(daemon):
    assert dropped("json", surface.printed_json(daemon.config_file, TRACE)) == {}


def test_the_config_means_what_it_did():
    config = load_config(NETWORK)
    assert [request.name for request in config.requests] == ["ac", "star", "squeezed"]
    assert config.network.links["b-c"].bell == (0.97, 0.005, 0.005, 0.02)
    assert (config.replan.thresholds.f0, config.replan.smoothing_s.f0, config.replan.caution) == (0.002, 0, 2)


def test_the_state_store_opens_whole(daemon):
    stored, status = json.loads((RELEASE / "stored.json").read_text()), daemon.status()
    assert not [problem for problem in status.problems if "store" in problem or "state" in problem]
    assert all(daemon.snapshot()[path].version >= version for path, version in stored["versions"].items())
    values = next(link.values for link in status.links if link.link == "a-b")
    assert (values["f0"], values["loss_db"]) == pytest.approx((0.94, 1.5))
    assert [agent.node for agent in status.agents] == ["d"]
    with daemon.control() as control:
        history = msgspec.to_builtins(control.history(limit=1000))
    assert len(history) >= len(stored["history"])
    assert all(then.items() <= now.items() for then, now in zip(stored["history"], history, strict=False))


def test_the_trace_is_sent_on_whole():
    result = run_apcd("send", "--dry-run", "--config", NETWORK, TRACE)
    assert result.returncode == 0, result.stderr
    samples = [line.split()[1:] for line in result.stdout.splitlines()]
    assert samples == [["a-b", "loss_db=1.5", f"f0={f0}"] for f0 in (0.96, 0.95, 0.94)]
