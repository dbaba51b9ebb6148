"""What the commands say about streams and modes."""

import pytest

from tests.daemon_process import TWO_LINKS, DaemonProcess
from tests.helpers import ROOT, run_apcd


def test_an_agent_and_the_status_show_that_a_plan_streams_in_several_modes(tmp_path):
    config = "[planner]\nstreaming = true\n" + TWO_LINKS.replace("[defaults]", "[defaults]\nmodes = 2")
    with DaemonProcess(tmp_path, config) as daemon:
        step = daemon.wait_for_plan("ac").plan["steps"][0]
        order = run_apcd("agent", "a", "--count=1", "--config", daemon.config_file).stdout
        status = run_apcd("status", "--config", daemon.config_file).stdout
    assert f"on a-b with b, 2 modes, streaming into up to {step['qubits'][0]} qubits" in order
    assert "streaming, up to 2 modes" in status
    assert "100%" in status


@pytest.mark.parametrize(
    ("heading", "line"), [("[planner]", "streaming = true"), ("[defaults]", "modes = 2")]
)
def test_a_check_names_the_key_that_ghz_and_cv_requests_do_not_use(tmp_path, heading, line):
    text = (ROOT / "examples" / "sensors.toml").read_text()
    (config := tmp_path / "net.toml").write_text(text.replace(heading, f"{heading}\n{line}"))
    done = run_apcd("check", config)
    assert done.returncode == 0
    assert all(f"a {kind} request does not use {line.split()[0]}" in done.stderr for kind in ("GHZ", "CV"))
