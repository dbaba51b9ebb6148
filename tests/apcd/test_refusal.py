"""No refusal echoes an outsize input whole."""

import pickle

import pytest

from apcd.core.network.checked import check_name
from apcd.errors import InputError
from apcd.protocol import Agent, Bus, BusError, ControlClient, TelemetryPublisher
from tests.daemon_process import free_ports
from tests.helpers import run_apcd

HUGE = "x" * 1_000_000


@pytest.fixture
def bus():
    ports = zip(("telemetry", "plans", "control"), free_ports(3), strict=True)
    return Bus(**{name: f"tcp://127.0.0.1:{port}" for name, port in ports})


def send(bus):
    with TelemetryPublisher(bus) as publisher:
        publisher.send(HUGE, f0=0.9)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (send, "the limit is"),
        (lambda bus: Agent(HUGE + "/", bus), "but '/'"),
        (lambda _: ControlClient(Bus(control=HUGE)).status(), "tcp://HOST:PORT"),
        (lambda _: check_name("name", HUGE + "/"), "but '/'"),
    ],
)
def test_the_message_is_short_and_keeps_its_cause(bus, act, cause):
    with pytest.raises((BusError, InputError), match=cause) as caught:
        act(bus)
    assert len(repr(caught.value)) < 1000
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_usage_error_is_short_too():
    done = run_apcd("check", "--" + HUGE[:20_000])
    assert done.returncode == 2 and len(done.stderr) < 3000


@pytest.mark.parametrize("value", [10**30, object(), "\udc80"], ids=["huge", "object", "surrogate"])
def test_a_request_that_msgpack_cannot_hold_is_refused_in_the_client(bus, value):
    with ControlClient(bus) as control, pytest.raises(BusError, match="cannot be sent"):
        control.change("ac", weight=value)
