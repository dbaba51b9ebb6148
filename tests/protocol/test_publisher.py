import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from apcd.protocol import Bus, BusError, NoAnswerError, TelemetryPublisher
from tests.daemon_process import PATIENCE_S, free_ports
from tests.relay import Relay


@pytest.fixture
def bus():
    return Bus(telemetry=f"tcp://127.0.0.1:{free_ports(1)[0]}")


@pytest.fixture
def listener():
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo = 0, PATIENCE_S * 1000
        socket.subscribe(b"")
        yield socket


def receive(listener):
    subject, body = listener.recv_multipart()
    return subject, msgpack.unpackb(body)


def test_numpy_values_arrive_as_plain_msgpack(bus, listener):
    listener.bind(bus.telemetry)

    def send():
        with TelemetryPublisher(bus, timeout_s=PATIENCE_S) as publisher:
            bell = np.array([0.5, 0.25, 0.25, 0], np.float32)
            publisher.send("a-b", ts=np.int64(7), loss_db=np.float32(1.5), up=np.True_, bell=bell)

    threading.Thread(target=send).start()
    expected = {"v": 1, "link": "a-b", "ts": 7, "loss_db": 1.5, "up": True, "bell": [0.5, 0.25, 0.25, 0]}
    assert receive(listener) == (b"telemetry/a-b/", expected)


def test_a_node_and_a_path_report_on_their_own_topics(bus, listener):
    listener.bind(bus.telemetry)
    report = {"steps_version": 5, "seconds": 30.0, "pairs": 412}

    def send():
        with TelemetryPublisher(bus, timeout_s=PATIENCE_S) as publisher:
            publisher.send_node("b", t2_s=0.5)
            publisher.send_delivered("ac", **report, counts={"xx": np.array([37, 41])})

    threading.Thread(target=send).start()
    assert receive(listener) == (b"telemetry/b/", {"v": 1, "node": "b", "t2_s": 0.5})
    assert receive(listener) == (
        b"delivered/ac/",
        {"v": 1, "path": "ac", **report, "counts": {"xx": [37, 41]}},
    )


def test_a_script_that_sends_a_burst_and_just_ends_loses_nothing(bus, listener):
    count = 15_000  # More than any queue on the way holds.
    code = f"""
import os, sys
from apcd.protocol import Bus, TelemetryPublisher
publisher = TelemetryPublisher(Bus(telemetry={bus.telemetry!r}), timeout_s=60)
for i in range({count}):
    publisher.send("a-b", ts=i, up=True)
    if i == 10_000:
        if not os.fork():
            sys.exit()  # The child's exit must leave the parent's queue alone.
        assert os.wait()[1] == 0
"""
    with subprocess.Popen([sys.executable, "-Wignore", "-c", code], stderr=subprocess.PIPE) as script:
        listener.bind(bus.telemetry)
        assert [receive(listener)[1]["ts"] for _ in range(count)] == list(range(count))
        assert script.stderr.read() == b""
    assert script.returncode == 0


@pytest.fixture
def relay(bus, listener):
    listener.bind(bus.telemetry)
    with Relay(bus.telemetry) as relay:
        yield relay


def connected(relay, listener):
    publisher = TelemetryPublisher(Bus(telemetry=relay.address), timeout_s=PATIENCE_S)
    with ThreadPoolExecutor() as pool:
        pool.submit(publisher.send, "a-b", f0=0.9, up=True)
        receive(listener)
    time.sleep(0.1)  # No host restarts faster.
    return publisher


@pytest.mark.parametrize("closes", [False, True])
def test_the_newest_values_outlast_a_power_cut_of_the_daemons_host(relay, listener, closes):
    with connected(relay, listener) as publisher, ThreadPoolExecutor() as pool:
        publisher.send_delivered("ac", steps_version=1, seconds=1.0, pairs=5)
        receive(listener)
        relay.lose_power()
        publisher.send("a-b", up=False)
        if closes:
            closing = pool.submit(publisher.close)
        assert [receive(listener)[1] for _ in range(2)] == [
            {"v": 1, "link": "a-b", "f0": 0.9, "up": True},
            {"v": 1, "link": "a-b", "up": False},
        ]
        if closes:
            closing.result()


def test_a_value_from_long_ago_is_not_repeated_over_what_others_said_since(relay, listener):
    with connected(relay, listener) as publisher:
        publisher._outbox._silence_s = 0.04
        relay.lose_power()
        publisher.send("a-b", up=False)
        assert receive(listener)[1] == {"v": 1, "link": "a-b", "up": False}


def test_closing_says_so_if_the_host_has_not_come_back(relay, listener):
    publisher = connected(relay, listener)
    publisher._outbox._timeout_s = 0.3
    relay.lose_power()
    relay.accepting = False
    publisher.send("a-b", up=False)
    with pytest.raises(NoAnswerError, match="unread"):
        publisher.close()


def test_with_no_daemon_a_send_fails_and_the_exit_does_not_hang(bus):
    with (
        pytest.raises(NoAnswerError, match=bus.telemetry),
        TelemetryPublisher(bus, timeout_s=0.05) as publisher,
    ):
        publisher.send("a-b", f0=0.9)


@pytest.mark.parametrize(
    ("link", "values", "cause"),
    [
        ("a-b", {"f0": 93}, "f0"),
        ("a-b", {"fo": 0.9}, "fo"),
        ("a/b", {}, "'/'"),
        ("a-b", {"counts": {"xx": (5, 4)}}, "5 is above 4"),
        ("a-b", {"counts": {"xy": (1, 4)}}, "counts must be a map from xx"),
        ("a-b", {"counts": {"xx": (-1, 4)}}, "counts must be a map from xx"),
        ("a-b", {"counts": {"xx": (1, 4)}, "f0": 0.9}, "only one"),
        ("a-b", {"f0_sd": 0.01}, "standard error of f0"),
        ("a-b", {"attempts": 10}, "give both"),
        ("a-b", {"attempts": 10, "heralds": 11}, "cannot come from"),
        ("a-b", {"attempts": 10, "heralds": 1, "loss_db": 3}, "only one"),
        ("a-b", {"node": "a"}, "a link or a node"),
        ("a-b", {"f0": object()}, "object"),
    ],
)
def test_a_bad_value_raises_in_the_sender(bus, link, values, cause):
    with TelemetryPublisher(bus) as publisher, pytest.raises(ValueError, match=cause):
        publisher.send(link, **values)


def test_a_bad_address_is_named():
    with pytest.raises(BusError, match="tcp://HOST:PORT"):
        TelemetryPublisher(Bus(telemetry="localhost:5570"))
