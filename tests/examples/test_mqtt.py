"""The manual's MQTT recipes, between a real Mosquitto and a real daemon."""

import contextlib
import getpass
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.daemon_process import TWO_LINKS, DaemonProcess, free_ports, wait_until
from tests.helpers import ROOT

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
PLAIN, RESHAPED = re.findall(
    r"```sh\n(until mosquitto_sub.*?)```", (ROOT / "docs/how-to/telemetry.md").read_text(), re.DOTALL
)
NOISE = [
    "{\0}\0",
    '{"link": "b-c\0", "f0": 0.5}',
    "\udcff\udcfe",
    "{\n}",
    '{"link": "b-c", "ts": 1550000000, "f0": 0.5}',
    "online",
    "[1]",
    '{"rid": "a-b", "eventType": "agentHeartbeat", "value": "ok"}',
    '{"link": "b-c", "f0": 85}',
]

pytestmark = pytest.mark.skipif(
    not all(shutil.which(name, path=PATH) for name in ("mosquitto", "mosquitto_sub", "jq")),
    reason="needs Mosquitto, its clients and jq",
)


@contextlib.contextmanager
def running(command, log, **variables):
    environment = os.environ | {"PATH": PATH} | variables
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, shell=True, env=environment, stderr=output, start_new_session=True
        )
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.parametrize(
    ("recipe", "before", "after"),
    [
        (PLAIN, '{"link": "a-b", "f0": 0.96}', '{"rid": "a-b", "eventType": "fidelity", "value": 0.95}'),
        (RESHAPED, '{"f0": 0.96}', '{\n  "f0": 0.95\n}'),
    ],
    ids=["plain", "reshaped"],
)
def test_a_topic_reaches_the_daemon_through_noise_and_a_broker_that_comes_and_goes(
    tmp_path, recipe, before, after
):
    (port, unknown_port), log = map(str, free_ports(2)), tmp_path / "log"

    @contextlib.contextmanager
    def broker(port):
        """It keeps retained messages from one run to the next."""
        (tmp_path / "broker.conf").write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type all\nuser {getpass.getuser()}\n"
            f"persistence true\npersistence_location {tmp_path}/\n"
            "autosave_interval 1\nautosave_on_changes true\n"
        )
        log.write_text("")
        with running(f"exec mosquitto -c '{tmp_path}/broker.conf'", log):
            logged(" running")
            yield

    def logged(words):
        wait_until(lambda: words in log.read_text(errors="replace"), words)

    def publish(message, *options, link="a-b", port=port):
        words = ["mosquitto_pub", "-h", "127.0.0.1", "-p", port, "-t", f"lab/{link}/state", "-q", "1", "-s"]
        subprocess.run([*words, *options], input=message.encode(errors="surrogateescape"), check=True)

    def value(link, key):
        return next(one.values[key] for one in daemon.status().links if one.link == link)

    with DaemonProcess(tmp_path, "[replan]\nsmoothing_s = { f0 = 0 }\n" + TWO_LINKS) as daemon:
        daemon.send("b-c", f0=0.97)
        with broker(unknown_port):
            publish('{"link": "b-c", "up": false}', "--retain", link="b-c", port=unknown_port)
            wait_until((tmp_path / "mosquitto.db").exists, "the retained outage to be stored")
        where = {"BROKER": "127.0.0.1", "PORT": port, "APCD_CONFIG": str(daemon.config_file)}
        with running(recipe, log, **where):
            logged("Connection refused")
            with broker(port):
                wait_until(lambda: not value("b-c", "up"), "the retained outage")
                for message in NOISE:
                    publish(message, link="b-c")
                publish(before)
                wait_until(lambda: value("a-b", "f0") == pytest.approx(0.96), "the first value")
            with broker(port):
                logged("SUBACK")
                publish(after)
                wait_until(lambda: value("a-b", "f0") == pytest.approx(0.95), "the second value")
        assert value("b-c", "f0") == pytest.approx(0.97)
