"""The manual's MQTT recipes, between a real Mosquitto and a real daemon."""

import contextlib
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
    r"```sh\n(mosquitto_sub.*?)```", (ROOT / "docs/how-to/telemetry.md").read_text(), re.DOTALL
)
NOISE = [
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
        (
            PLAIN,
            '{"link": "a-b", "f0": 0.96}',
            '{"rid": "a-b", "ts": 1767225600, "eventType": "fidelity", "value": 0.95}',
        ),
        (RESHAPED, '{"f0": 0.96}', '{\n  "f0": 0.95\n}'),
    ],
    ids=["plain", "reshaped"],
)
def test_a_topic_reaches_the_daemon_through_noise_and_a_restart_of_the_broker(
    tmp_path, recipe, before, after
):
    port, log = str(free_ports(1)[0]), tmp_path / "log"
    (tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type all\n")

    def broker():
        return running(f"exec mosquitto -c '{tmp_path}/broker.conf'", log)

    def publish(message, *options, link="a-b"):
        words = ["-h", "127.0.0.1", "-p", port, "-t", f"lab/{link}/state", "-q", "1", "-m", message]
        subprocess.run(["mosquitto_pub", *words, *options], check=True)

    def f0(link):
        return next(one.values["f0"] for one in daemon.status().links if one.link == link)

    with (
        DaemonProcess(tmp_path, "[replan]\nsmoothing_s = { f0 = 0 }\n" + TWO_LINKS) as daemon,
        contextlib.ExitStack() as pipe,
    ):
        with broker():
            wait_until(lambda: " running" in log.read_text(), "the broker")
            publish('{"link": "b-c", "f0": 0.5}', "--retain", link="b-c")
            where = {"BROKER": "127.0.0.1", "PORT": port, "APCD_CONFIG": str(daemon.config_file)}
            pipe.enter_context(running(recipe, log, **where))
            wait_until(lambda: "SUBACK" in log.read_text(), "the subscription")
            for message in (*NOISE, before):
                publish(message)
            wait_until(lambda: f0("a-b") == pytest.approx(0.96), "the first value")
        with broker():
            wait_until(lambda: log.read_text().count("SUBACK") == 2, "the new subscription")
            publish(after)
            wait_until(lambda: f0("a-b") == pytest.approx(0.95), "the second value")
        assert f0("b-c") == 0.98
