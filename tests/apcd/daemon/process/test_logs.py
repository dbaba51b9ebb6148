import json
import subprocess
import sys

PRELUDE = """
import structlog
from apcd.daemon.process.logs import Log
from apcd.settings import DaemonSettings
log, write = Log(DaemonSettings(log_format={format!r})), structlog.get_logger()
"""


def logged(code, format="auto"):
    script = PRELUDE.format(format=format) + code + "\nlog.close()"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr


def test_off_a_terminal_it_is_json_and_repeats_are_counted_without_hiding_others():
    output = logged("for link in ['a'] * 1000 + ['b']: write.warning('telemetry refused', link=link)")
    *records, summary = map(json.loads, output.splitlines())
    assert [record["link"] for record in records] == ["a"] * 10 + ["b"]
    assert (summary["event"], summary["of"], summary["count"]) == (
        "repeats held back",
        "telemetry refused",
        990,
    )


def test_in_a_readable_log_a_name_stays_text():
    output = logged(r"write.warning('refused', link='\x1b[2J', error='one\ntwo')", format="text")
    assert output.count("\n") == 1
    assert "\x1b" not in output
    assert "[2J" in output


def test_a_log_that_nobody_reads_stalls_nothing():
    script = (
        PRELUDE.format(format="json") + "for _ in range(12_000): write.info('reloaded')\nprint('through')"
    )
    command = [sys.executable, "-uc", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"through\n"
        process.kill()
