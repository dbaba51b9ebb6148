import json
import resource
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from apcd.tools.logs.log import read_log
from tests.daemon_process import PATIENCE_S, DaemonProcess, wait_until
from tests.helpers import APCD, run_apcd


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("daemon")) as daemon:
        daemon.send("b-c", t2_s=7.0)
        wait_until(lambda: daemon.status().links[1].values["t2_s"] == 7)
        yield daemon


@pytest.fixture
def trace(tmp_path):
    return tmp_path / "trace.jsonl"


@contextmanager
def recording(daemon, trace, *arguments, **options):
    """Yields once the values that the daemon already had are in the file."""
    before = trace.stat().st_size if trace.exists() else 0
    command = [*APCD, "record", "--config", daemon.config_file, trace, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as recorder:
        try:
            wait_until(lambda: trace.exists() and b'"t2_s":7.0' in trace.read_bytes()[before:])
            yield recorder
        finally:
            recorder.kill()


def send_errors(daemon, count):
    """Returns the values, once the daemon has them all."""
    errors = [n / 1e9 for n in range(1, count + 1)]
    log = "link,p1\n" + "".join(f"a-b,{error}\n" for error in errors)
    assert run_apcd("send", "--config", daemon.config_file, "-", input=log).returncode == 0
    wait_until(lambda: daemon.status().links[0].values["p1"] == errors[-1])
    return errors


def recorded(key, *files):
    return [sample.values[key] for sample in read_log(files) if key in sample.values]


def test_a_trace_holds_earlier_values_each_sample_with_its_stamp_and_each_plan(daemon, trace):
    first = daemon.wait_for_plan("ac")
    with recording(daemon, trace) as recorder:
        daemon.send("a-b", ts=1.7e9, f0=0.9)
        wait_until(lambda: b'"purify"' in trace.read_bytes())
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait(PATIENCE_S) == 0
    samples = [(s.link, s.values, s.stamp) for s in read_log([trace])]
    recently = pytest.approx(time.time() - 300, abs=300)  # It came with no ts.
    assert samples[-2:] == [("b-c", {"t2_s": 7}, recently), ("a-b", {"f0": 0.9}, 1.7e9)]
    plans = [line for line in map(json.loads, trace.read_bytes().splitlines()) if "plan" in line]
    assert (plans[0]["version"], plans[0]["plan"]) == (first.version, first.plan)
    assert [plan["version"] for plan in plans] == sorted({plan["version"] for plan in plans})


def test_a_backlog_is_written_before_stopping_and_rotation_loses_nothing(daemon, trace):
    with recording(daemon, trace, "--max-mb", "0.05") as recorder:
        recorder.send_signal(signal.SIGSTOP)
        errors = send_errors(daemon, 3000)
        recorder.terminate()
        recorder.send_signal(signal.SIGCONT)
        assert recorder.wait(PATIENCE_S) == 0
    files = sorted(trace.parent.iterdir())
    assert len(files) > 2
    assert recorded("p1", *files)[-3000:] == errors


def test_a_recording_outlasts_the_daemon_and_goes_on_after_its_own_death(daemon, trace):
    with recording(daemon, trace):
        daemon.terminate()
        daemon.start()
        daemon.send("a-b", loss_db=1.5)
        wait_until(lambda: b'"loss_db":1.5' in trace.read_bytes())
    with trace.open("ab") as stream:
        stream.write(b'{"ts":1800000000.0,"link":"a-b","loss_db":2')
    daemon.send("a-b", loss_db=2.5)
    done = run_apcd("record", "--config", daemon.config_file, trace, "--seconds", 1)
    assert (done.returncode, done.stdout[:6]) == (0, "Wrote ")
    assert list(dict.fromkeys(recorded("loss_db", trace))) == [1.5, 2.5]
    assert "cut short" in read_log([trace]).notes[0]


def test_a_full_disk_is_reported_and_what_was_written_is_readable(daemon, trace):
    with recording(
        daemon, trace, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
    ) as one:
        errors = send_errors(daemon, 300)
        _, said = one.communicate(timeout=PATIENCE_S)
    assert (one.returncode, "cannot be written" in said, "Traceback" in said) == (2, True, False)
    assert set(errors[:10]) <= set(recorded("p1", trace))


def test_a_file_that_is_no_trace_is_left_alone(daemon, trace):
    trace.write_text("ts,f0\n")
    done = run_apcd("record", "--config", daemon.config_file, trace)
    assert (done.returncode, trace.read_text()) == (2, "ts,f0\n")
    assert "is not a trace" in done.stderr
