import os
import subprocess
import sys
from pathlib import Path

import pytest

from apcd import cli
from tests.helpers import APCD, ROOT


def check_into(output, unbuffered):
    return subprocess.run(
        [*APCD, "check", ROOT / "examples" / "chain.toml"],
        stdout=output,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_left_is_not_complained_of(unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        done = check_into(pipe, unbuffered)
    assert (done.returncode, done.stderr) == (1, "")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_to_a_full_disk_is_an_error_in_one_line(unbuffered):
    with Path("/dev/full").open("wb") as full:
        done = check_into(full, unbuffered)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and "No space left" in line


def test_ctrl_c_while_a_command_loads_is_quiet(monkeypatch):
    def interrupted(module):
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "import_module", interrupted)
    monkeypatch.setattr(sys, "argv", ["apcd", "plan"])
    with pytest.raises(SystemExit, match="130"):
        cli.main()


def test_data_that_ends_early_is_not_taken_for_an_aborted_prompt():
    code = """
import pickle, apcd.cli, apcd.commands.check
apcd.commands.check.command = lambda: pickle.loads(b"")
apcd.cli.main()
"""
    done = subprocess.run([sys.executable, "-c", code, "check"], capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "Ran out of input" in done.stderr and "Aborted" not in done.stderr
