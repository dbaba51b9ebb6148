import os
import signal
import subprocess
import time

import pytest

from tests.daemon_process import PATIENCE_S, DaemonProcess, wait_until
from tests.helpers import APCD, run_apcd


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("daemon"), max_samples_per_s=50) as daemon:
        yield daemon


def send(daemon, *arguments, **options):
    return run_apcd("send", "--config", daemon.config_file, *arguments, **options)


def reaches(daemon, link, **values):
    def has_them():
        return any(s.link == link and values.items() <= s.values.items() for s in daemon.status().links)

    return wait_until(has_them, f"{link} to have {values}")


def test_values_from_options_change_the_plan(daemon):
    before = daemon.wait_for_plan("ac")
    assert send(daemon, "--link", "a-b", "--f0", 0.9, "--loss-db", 0).returncode == 0
    assert reaches(daemon, "a-b", f0=0.9, loss_db=0)
    after = daemon.wait_for_plan("ac", newer_than=before.version)
    assert "purify" in [step["op"] for step in after.plan["steps"]]


def test_a_log_is_played_in_time_order_however_old_and_however_often(daemon, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("Time;Link;T2 (ms)\n23.03.2020 09:01;b-c;750,5\n23.03.2020 09:00;b-c;900\n")
    for _ in range(2):
        daemon.send("b-c", t2_s=5.0)
        assert reaches(daemon, "b-c", t2_s=5.0)
        assert send(daemon, log, "--speed", 6000).returncode == 0
        assert reaches(daemon, "b-c", t2_s=0.7505)


def test_an_old_row_never_replaces_a_newer_value_even_after_a_restart(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(
        "time,link,node,f0,loss_db,t2_s\n1970-01-01 00:05,a-b,,0.6,,\n2019-05-01 12:00,a-b,,0.7,4,\n"
        "2019-05-01 12:00,b-c,,0.7,,\n2019-05-01 12:00,,b,,,0.1\n"
    )
    with DaemonProcess(tmp_path) as daemon:
        daemon.send("a-b", f0=0.91)
        daemon.send("b-c", f0=0.92, ts=time.time() - 3600)
        assert send(daemon, "--node", "b", "--t2-s", 0.5).returncode == 0
        assert "ignored 3 of 4 samples" in send(daemon, log).stderr  # Nobody has reported the loss.
        daemon.terminate()
        daemon.start()
        assert "ignored 4 of 4 samples" in send(daemon, log).stderr
        assert reaches(daemon, "a-b", f0=0.91, loss_db=4)
        assert reaches(daemon, "b-c", f0=0.92)


def test_rows_that_share_a_time_all_count_but_only_once(daemon):
    rows = "time,link,p1\n" + "".join(f"2020-03-23,b-c,0.00{n}\n" for n in (1, 2, 3))
    assert "ignored" not in send(daemon, "-", input=rows).stderr
    assert "ignored 3 of 3 samples" in send(daemon, "-", input=rows).stderr


def test_a_pipe_is_sent_as_it_is_written(daemon):
    command = [*APCD, "send", "--config", daemon.config_file, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as sender:
        for loss_db in (1.25, 2.5):
            sender.stdin.write(b'{"link": "a-b", "loss_db": %g}\n' % loss_db)
            assert reaches(daemon, "a-b", loss_db=loss_db)
    assert sender.returncode == 0


def test_a_followed_log_outlasts_a_bad_row_and_a_restart_of_the_daemon(daemon, tmp_path):
    file = tmp_path / "live.csv"
    file.write_text("ts,link,loss_db\n1,a-b,3\n2,a-b,4\n")
    command = [*APCD, "send", "--config", daemon.config_file, "--follow", file]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as sender, file.open("a", 1) as log:
        try:
            assert reaches(daemon, "a-b", loss_db=4)
            log.write("3,a-b,high\n4,a-b,5\n")
            assert reaches(daemon, "a-b", loss_db=5)
            daemon.terminate()
            log.write("5,a-b,6\n")
            daemon.start()
            assert reaches(daemon, "a-b", loss_db=6)
            sender.send_signal(signal.SIGINT)
            _, said = sender.communicate(timeout=PATIENCE_S)
        finally:
            sender.kill()
    assert "(line 4), namely 'high': not a number" in said
    assert "Traceback" not in said


def test_samples_over_the_rate_limit_are_an_error_and_the_newest_still_counts(daemon, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("ts,link,loss_db\n" + "".join(f"{i},b-c,{1 + (i == 499)}\n" for i in range(500)))
    done = send(daemon, log)
    assert done.returncode == 2
    assert "of 500 samples: telemetry is refused: b-c (some): more than max_samples_per_s" in done.stderr
    assert reaches(daemon, "b-c", loss_db=2)


def test_without_a_config_names_are_checked_against_the_daemon(daemon):
    addresses = [word for name, address in daemon.addresses.items() for word in (f"--{name}", address)]
    done = run_apcd("send", *addresses, "--link", "a-bb", "--down")
    assert done.returncode == 2
    assert "did you mean 'a-b'?" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give either a log"),
        ("--f0 0.9", "say whose values"),
        ("--link a-b --f0 93", "f0 must be a number from 0 to 1"),
        ("--link a-b --f0 0.9 --alpha 0.1", "refused 1 of 1 sample: telemetry is refused: a-b: alpha"),
        ("absent.csv --follow", "absent.csv: cannot be read"),
        ("log.csv --speed 0", "must be above 0"),
    ],
)
def test_errors_name_their_cause(daemon, arguments, cause):
    done = send(daemon, *arguments.split())
    assert done.returncode == 2
    assert cause in done.stderr


def test_a_dry_run_prints_any_name_in_any_locale():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = run_apcd(
        "send", "--dry-run", "-", input="ts,link,F0 (%)\n1,Köln,93.5\n", env=ascii_only, encoding="utf-8"
    )
    assert done.stdout == "1970-01-01T00:00:01Z K\\xf6ln f0=0.935\n"


def test_a_labs_own_measurements_reach_the_status(tmp_path):
    with DaemonProcess(tmp_path) as daemon:
        other = send(daemon, "--link", "a-b", "--xx", 965, 1000, "--yy", 965, 1000, "--zz", 35, 1000)
        assert other.returncode == 2 and "look like psi+" in other.stderr
        rows = "link,node,QBER,QBER X,p_meas_0\na-b,,0.005,0.075,\n,b,,,0.004\n"
        assert send(daemon, "-", input=rows).returncode == 0
        for _ in range(2):  # The doubt outlasts a restart.
            assert reaches(daemon, "a-b", f0=pytest.approx(0.9225))
            assert daemon.status().links[0].f0_sd == pytest.approx(0.005 / 12**0.5)
            daemon.terminate()
            daemon.start()
