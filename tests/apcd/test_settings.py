from pathlib import Path

import pytest

from apcd.daemon.state.recorder import open_trace
from apcd.errors import InputError
from apcd.settings import Client, DaemonSettings
from apcd.trace_file import Sample

CLIENT = Client(name="alice", key="a" * 40)


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "eth0"])
def test_listening_beyond_loopback_needs_keys_or_a_plain_word(host):
    address = f"tcp://{host}:5571"
    with pytest.raises(InputError, match=r"plans listens beyond loopback.*allow_insecure"):
        DaemonSettings(plans=address)
    assert DaemonSettings(plans=address, allow_insecure=True).plans == address
    assert DaemonSettings(plans=address, key="k", client=(CLIENT,)).plans == address


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"metrics": "0.0.0.0:9570", "key": "k", "client": (CLIENT,)}, "metrics listens beyond loopback"),
        ({"plans": "127.0.0.1:5571"}, "plans must be like"),
        ({"plans": "tcp://127.0.0.1:70000"}, "plans must be like"),
        ({"plans": "ipc://one", "control": "ipc://one"}, "three different"),
        ({"heartbeat_s": 3}, "lifetime_s must be at least twice"),
        ({"client": (CLIENT,)}, "key is missing"),
        ({"key": "k"}, "no .*daemon.client"),
        ({"key": "k", "client": (CLIENT, CLIENT)}, "one key twice"),
    ],
)
def test_a_bad_setting_is_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        DaemonSettings(**keys)


def test_the_state_folder_is_the_configs_else_systemds_else_the_users(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", "/xdg")
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert DaemonSettings().state_folder == Path("/xdg/apcd")
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/apcd:/other")
    assert DaemonSettings().state_folder == Path("/var/lib/apcd")
    assert DaemonSettings(state_dir="state").anchored(Path("/etc/lab")).state_folder == Path("/etc/lab/state")


def test_a_recording_deletes_nothing_unless_asked_to(tmp_path):
    with open_trace(DaemonSettings(record=str(tmp_path / "trace.jsonl"), record_max_mb=0.001)) as writer:
        for number in range(1000):
            writer.write_sample(Sample(number, "a-b", {"f0": 0.9}))
    texts = [file.read_text() for file in tmp_path.iterdir()]
    assert len(texts) > 30
    assert sum(text.count("a-b") for text in texts) == 1000
