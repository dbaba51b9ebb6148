"""Delivered reports, node telemetry and senders' mistakes, against a real daemon."""

import json

import msgpack
import numpy as np
import pytest
import zmq
from msgspec import structs

from apcd.config import load_config
from apcd.core.network.topology import Route
from apcd.protocol import TelemetryPublisher
from tests.apcd.daemon.true_reports import drawn_report, truly
from tests.daemon_process import PATIENCE_S, DaemonProcess, wait_until
from tests.helpers import run_apcd


def path_status(daemon):
    return daemon.status().paths[0]


def test_the_loop_closes_survives_a_kill_is_replayed_and_can_be_reset(tmp_path):
    rng = np.random.default_rng(0)
    with DaemonProcess(tmp_path, record="trace.jsonl") as daemon:
        described = load_config(daemon.config_file).network.route("abc")
        true = Route(described.nodes, tuple(structs.replace(link, f0=0.95) for link in described.links))
        first = daemon.wait_for_plan("ac")
        assert truly(first, true).fidelity < 0.91
        with TelemetryPublisher(daemon.bus, timeout_s=PATIENCE_S) as publisher:
            publisher.send_node("b", p2=1e-6)
            for number in range(1, 11):
                publisher.send_delivered("ac", **drawn_report(daemon.snapshot()["ac"], true, rng))
                wait_until(lambda taken=number: daemon.status().counters["reports_taken"] == taken)
                if number == 2:
                    wait_until(lambda: daemon.snapshot()["ac"].steps_version > 1)
        assert truly(daemon.snapshot()["ac"], true).fidelity >= 0.927
        assert "predicted fidelity by -0.0" in run_apcd("status", "--config", daemon.config_file).stdout
        with daemon.control() as control:
            change = control.history()[1]
        assert change.measured.fidelity_interval[0] < change.measured.fidelity < 0.92
        wait_until(lambda: (tmp_path / "trace.jsonl").read_text().count('"delivered"') == 10)

        daemon.kill()
        replayed = json.loads(
            run_apcd("replay", daemon.config_file, tmp_path / "trace.jsonl", "--json").stdout
        )
        daemon.start()
        status = daemon.status()
        assert status.paths[0].correction.fidelity < -0.01
        low, high = status.paths[0].fidelity_interval
        assert low - 0.003 < truly(daemon.snapshot()["ac"], true).fidelity < high + 0.003 < low + 0.04
        assert truly(daemon.snapshot()["ac"], true).fidelity >= 0.927
        assert [(node.node, node.values) for node in status.nodes if node.values] == [("b", {"p2": 1e-6})]

        assert run_apcd("control", "reset", "--config", daemon.config_file).returncode == 0
        promised = first.plan["predicted"]["fidelity"]
        wait_until(lambda: path_status(daemon).fidelity == pytest.approx(promised, abs=1e-4))
        assert path_status(daemon).measured is None
    policies = replayed["paths"]["ac"]
    assert policies["paper"]["good_pairs"] == 0 < policies["adaptive"]["good_pairs"]


def test_what_is_refused_is_named_and_changes_nothing_and_two_connections_are_told_apart(tmp_path):
    good = {"v": 1, "path": "ac", "steps_version": 1, "seconds": 30, "pairs": 10}
    cases = [
        ("delivered/ac/", good | {"counts": {"xx": [5, 4]}}, "5 is above 4"),
        ("delivered/ac/", good | {"seconds": 0}, "10 pairs cannot be delivered in 0 s"),
        ("delivered/ac/", good | {"seconds": -1}, "seconds must be"),
        ("delivered/ac/", good | {"counts": {"xx": [90, 100]}}, "100 pairs cannot be tested of 10"),
        ("delivered/ac/", good | {"rounds": [[99, 1, 2]]}, "step 99 of arm 0"),
        ("telemetry/b-c/", {"v": 1, "link": "b-c", "delay_s": 1}, "for a node, and not for a link"),
        ("delivered/ac/", good | {"steps_version": 99}, "99 is not one of"),
        ("delivered/ax/", good | {"path": "ax"}, "no such path"),
        ("telemetry/x/", {"v": 1, "node": "x", "p2": 0}, "no such node"),
        ("telemetry/a-b/", {"v": 1, "link": "a-b", "f0": 85}, "a-b: f0 must be"),
    ]
    with DaemonProcess(tmp_path) as daemon, zmq.Context() as context, context.socket(zmq.XPUB) as socket:

        def problems():
            return "\n".join(daemon.status().problems)

        def counted():
            counters = daemon.status().counters
            return counters["samples_taken"] + counters["samples_ignored"]

        socket.linger = 0
        socket.connect(daemon.bus.telemetry)
        assert socket.poll(PATIENCE_S * 1000)
        for subject, body, cause in cases:
            socket.send_multipart([subject.encode(), msgpack.packb(body)])
            wait_until(lambda cause=cause: cause in problems(), cause)
        assert path_status(daemon).measured is None

        with TelemetryPublisher(daemon.bus) as one, TelemetryPublisher(daemon.bus) as other:
            for count in range(1, 21):
                (one if count % 2 else other).send("a-b", f0=0.99 if count % 2 else 0.9)
                wait_until(lambda count=count: counted() == count)
        assert "two senders disagree: a-b" in problems()
        assert "f0 must be" not in problems()
        assert daemon.status().counters["samples_ignored"] >= 5


def test_a_path_that_delivers_nothing_is_a_problem(tmp_path):
    with DaemonProcess(tmp_path) as daemon, TelemetryPublisher(daemon.bus, timeout_s=PATIENCE_S) as publisher:
        version = daemon.wait_for_plan("ac").steps_version
        assert not daemon.status().problems
        publisher.send_delivered("ac", steps_version=version, seconds=5, pairs=0)
        wait_until(lambda: "delivers under half of its predicted rate: ac" in daemon.status().problems)
        seconds = 1000 * 20 / path_status(daemon).goodput_hz
        for _ in range(3):
            publisher.send_delivered("ac", steps_version=version, seconds=seconds, pairs=1000)
        wait_until(lambda: "over ten times slower than the config describes: ac" in daemon.status().problems)


def test_the_noise_that_was_learnt_survives_a_restart(tmp_path):
    def send(values):
        with TelemetryPublisher(daemon.bus, timeout_s=PATIENCE_S) as publisher:
            for value in values:
                publisher.send("a-b", f0=value)
                publisher.send_node("b", p2=(1.0 - value) / 20)
        wait_until(lambda: daemon.status().counters["samples_taken"] == 2 * len(values))

    with DaemonProcess(tmp_path) as daemon:
        send(np.random.default_rng(0).normal(0.96, 0.01, 100).tolist())
        sd = daemon.status().links[0].f0_sd
        daemon.process.terminate()
        daemon.process.wait()
        daemon.start()
        assert daemon.status().links[0].f0_sd == sd > 0.0
        send([0.95])
        assert daemon.status().links[0].believed["f0"] > 0.95
        assert daemon.status().nodes[0].values["p2"] < (1.0 - 0.95) / 20
