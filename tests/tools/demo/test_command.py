"""The demo as a real process."""

import os
import pty
import re
import signal
import subprocess
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from apcd.errors import ApcdError
from apcd.tools.demo.local_daemon import local_daemon
from tests.daemon_process import PATIENCE_S, wait_until
from tests.helpers import APCD, run_apcd


@contextmanager
def demo(tmp_path, *arguments, stdout=subprocess.PIPE):
    """In a process group of its own, as a shell would run it, and with its own folder for temporary files."""
    environment = {"TMPDIR": str(tmp_path), "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    with subprocess.Popen(
        [*APCD, "demo", *arguments],
        stdout=stdout,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        cwd=tmp_path,
        env=os.environ | environment,
        process_group=0,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, pattern):
    for line in process.stdout:
        if match := re.search(pattern, line):
            return match
    raise AssertionError(f"it ended without {pattern!r}: {process.stderr.read()}")


def has_ended(pid):
    try:
        os.kill(pid, 0)
        return (
            Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
        )  # An orphan may go unreaped.
    except ProcessLookupError:
        return True
    except FileNotFoundError:
        return False


def complaints(process):
    return [line for line in process.stderr if "compiling" not in line]


def test_the_interval_closes_in_on_the_truth_and_plans_leave_a_cut_fibre_until_ctrl_c(tmp_path):
    with demo(tmp_path) as process:
        pid, control = read_until(process, r"process (\d+), control socket (\S+)").groups()
        page = read_until(process, r"live page: (\S+)")[1]
        read_until(process, r"plan v\d+: the first plan")
        assert "alice-bob" in run_apcd("status", "--control", control).stdout
        figures = r"true fidelity (\S+), and apcd says (\S+) to ([\d.]+)"
        _, first_low, first_high = map(float, read_until(process, figures).groups())
        read_until(process, r"raw fidelity: .*r1-r2 dark")
        while "no pairs" in (line := read_until(process, r"(true fidelity|no pairs).*")[0]):
            pass
        truth, low, high = map(float, re.match(figures, line).groups())
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page) as answer:
            assert b"alice" in answer.read()
        os.killpg(process.pid, signal.SIGINT)
        read_until(process, r"At the end: ")
        assert (process.wait(PATIENCE_S), complaints(process)) == (0, [])
    assert high - low < first_high - first_low
    assert truth == pytest.approx((low + high) / 2, abs=high - low)  # Four standard deviations.
    assert has_ended(int(pid))
    assert not list(tmp_path.iterdir())


def test_on_a_terminal_it_draws_a_screen_and_gives_it_back(tmp_path):
    ours, theirs = pty.openpty()
    with demo(tmp_path, "--seconds", "0.5", stdout=theirs) as process, os.fdopen(ours, "rb", 0) as terminal:
        os.close(theirs)
        shown = b""
        while not re.search(rb"At the end.*\n", shown):
            shown += terminal.read(1 << 16)
        assert (process.wait(PATIENCE_S), complaints(process)) == (0, [])
    live, after = shown.decode().split("\x1b[?1049l")
    assert "\x1b[?1049h" in live
    assert "Ctrl-C stops" in live
    assert "In 0.5 s the daemon made" in after
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l"), "the cursor is hidden"


@pytest.mark.parametrize("end", ["killed", "pipe closed"])
def test_its_processes_do_not_outlive_the_demo(tmp_path, end):
    with demo(tmp_path) as process:
        pids = [read_until(process, r"process (\d+)")[1]]
        if end == "killed":
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
            pids = wait_until(lambda: len(found := children.read_text().split()) == 6 and found, "the nodes")
            process.kill()
        else:
            process.stdout.close()
        process.wait(PATIENCE_S)
        wait_until(lambda: all(has_ended(int(pid)) for pid in pids), "them to end")
        assert complaints(process) == []


def test_a_dead_daemon_is_reported(tmp_path):
    with demo(tmp_path) as process:
        os.kill(int(read_until(process, r"process (\d+)")[1]), signal.SIGKILL)
        assert process.wait(PATIENCE_S) == 2
        message = process.stderr.read()
    assert "the daemon ended with status -9" in message
    assert "Traceback" not in message


@pytest.mark.parametrize("seconds", ["-1", "nan"])
def test_bad_seconds_are_refused(seconds):
    result = run_apcd("demo", "--seconds", seconds)
    assert (result.returncode, result.stderr) == (2, f"apcd: --seconds must be 0 or more, not {seconds}\n")


async def test_a_daemon_that_cannot_start_says_why():
    with pytest.raises(ApcdError, match="f0 is missing"):
        async with local_daemon('[[link]]\nname = "l"\nnodes = ["a", "b"]'):
            pass
