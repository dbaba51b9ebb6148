import re
import shutil
import subprocess
import sys

import pytest

from apcd.config import load_config
from tests.helpers import ROOT

FOLDER = ROOT / "systemd"
UNIT = (FOLDER / "apcd.service").read_text()
PROGRAM = "/opt/apcd/bin/apcd"


def tool(name, *arguments):
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not installed")
    result = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True, timeout=120)
    if "unrecognized option" in result.stderr:
        pytest.skip(f"this {name} is too old: {result.stderr}")
    return result


def verify(folder, unit):
    """It wants the programs to exist, and ignores misspelt keys unless it is given this option."""
    (folder / "apcd.service").write_text(
        unit.replace(PROGRAM, sys.executable).replace("/bin/kill", "/bin/sh")
    )
    return tool("systemd-analyze", "verify", "--recursive-errors=no", folder / "apcd.service")


def test_systemd_accepts_the_unit(tmp_path):
    result = verify(tmp_path, UNIT)
    assert result.returncode == 0, result.stderr


def test_systemd_accepts_the_template_for_nodes(tmp_path):
    unit = tmp_path / "apcd-node@a.service"
    unit.write_text((FOLDER / "apcd-node@.service").read_text().replace(PROGRAM, sys.executable))
    result = tool("systemd-analyze", "verify", "--recursive-errors=no", unit)
    assert result.returncode == 0, result.stderr


def test_that_check_would_catch_a_misspelt_key(tmp_path):
    assert verify(tmp_path, UNIT.replace("WatchdogSec", "WatchdogSecs")).returncode != 0


def test_exposure_is_at_most_2_5():
    report = tool("systemd-analyze", "security", "--offline=true", FOLDER / "apcd.service").stdout
    assert float(re.search(r"Overall exposure level for apcd.service: ([\d.]+)", report)[1]) <= 2.5


def test_sysusers_makes_the_units_user(tmp_path):
    (tmp_path / "etc").mkdir()
    result = tool("systemd-sysusers", "--dry-run", f"--root={tmp_path}", FOLDER / "apcd.sysusers.conf")
    user = re.search(r"^User=(.+)", UNIT, re.MULTILINE)[1]
    assert result.returncode == 0, result.stderr
    assert f"Creating user '{user}'" in result.stderr


def test_the_example_config_leaves_the_state_folder_to_systemd():
    config = load_config(FOLDER / "apcd.toml")
    assert config.requests
    assert config.daemon.state_dir is None
