"""The unit's own command lines on the example config, with this test in the service manager's place."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess

import pytest

from apcd.protocol import Bus, ControlClient
from tests.daemon_process import PATIENCE_S, wait_until
from tests.helpers import APCD, ROOT

UNIT = (ROOT / "systemd" / "apcd.service").read_text()


def values(key):
    return re.findall(rf"^{key}=(.*)", UNIT, re.MULTILINE)


def command(line, config, pid=None):
    """An Exec line, with this installation's paths."""
    places = {
        "/opt/apcd/bin/apcd": APCD,
        "/etc/apcd/apcd.toml": [str(config)],
        "/bin/kill": ["sh", "-c", 'kill "$@"', "kill"],
        "$MAINPID": [str(pid)],
    }
    return [part for word in shlex.split(line) for part in places.get(word, [word])]


@pytest.fixture
def config(tmp_path):
    shutil.copy(ROOT / "systemd" / "apcd.toml", tmp_path)
    return tmp_path / "apcd.toml"


def test_start_reload_and_stop(tmp_path, config):
    def await_state(state):
        while state not in manager.recv(4096).decode().split("\n"):
            pass

    def reload():
        lines = (command(line, config, service.pid) for line in values("ExecReload"))
        return all(subprocess.run(line, capture_output=True).returncode == 0 for line in lines)

    def target():
        return control.snapshot()["alice-bob"].plan["target_fidelity"]

    text, state = config.read_text(), tmp_path / "var-lib"
    state.mkdir()
    address = f"apcd-test-{os.getpid()}"
    provided = {"NOTIFY_SOCKET": f"@{address}", "STATE_DIRECTORY": str(state), "WATCHDOG_USEC": "2000000"}
    provided["RUNTIME_DIRECTORY"] = os.environ["APCD_SERVICE_DIR"]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{address}")
        manager.settimeout(60 * int(values("TimeoutStartSec")[0].removesuffix("min")))
        service = subprocess.Popen(command(*values("ExecStart"), config), env=os.environ | provided, cwd="/")
        try:
            await_state("READY=1")
            manager.settimeout(PATIENCE_S)
            bus = Bus()
            assert bus.control == f"ipc://{provided['RUNTIME_DIRECTORY']}/control"
            with ControlClient(bus, timeout_s=PATIENCE_S) as control:
                assert control.snapshot()["alice-bob"].plan["feasible"]
                await_state("WATCHDOG=1")

                config.write_text(text.replace("target_fidelity = 0.9", "target_fidelity = 9"))
                assert not reload()
                assert target() == 0.9
                config.write_text(text.replace("target_fidelity = 0.9", "target_fidelity = 0.85"))
                assert reload()
                await_state("RELOADING=1")
                await_state("READY=1")
                wait_until(lambda: target() == 0.85, "the new target")

            service.send_signal(signal.SIGTERM)
            await_state("STOPPING=1")
            assert service.wait(PATIENCE_S) == 0
        finally:
            service.kill()
            service.wait()
    assert list(state.iterdir())


def test_a_bad_config_is_not_retried(config):
    config.write_text("[[link]]")
    refused = subprocess.run(command(*values("ExecStart"), config), capture_output=True, timeout=PATIENCE_S)
    assert [str(refused.returncode)] == values("RestartPreventExitStatus")
