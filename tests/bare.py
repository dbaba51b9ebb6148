"""A daemon's clients in plain pyzmq and msgpack, with nothing of apcd."""

import contextlib

import msgpack
import zmq

from tests.daemon_process import PATIENCE_S


@contextlib.contextmanager
def connected(kind, address, **options):
    with zmq.Context.instance().socket(kind) as socket:
        for name, value in {"linger": 0, "rcvtimeo": PATIENCE_S * 1000, **options}.items():
            setattr(socket, name, value)
        socket.connect(address)
        yield socket


@contextlib.contextmanager
def sender(daemon, **options):
    with connected(zmq.XPUB, daemon.bus.telemetry, sndhwm=0, **options) as socket:
        socket.recv()  # The daemon's subscription.
        yield socket


def subscriber(daemon, prefix, **options):
    return connected(zmq.SUB, daemon.bus.plans, subscribe=prefix, **options)


def report(socket, link, **values):
    socket.send_multipart([f"telemetry/{link}/".encode(), msgpack.packb({"v": 1, "link": link, **values})])


def receive(socket, wanted=lambda _: True):
    while not wanted(body := msgpack.unpackb(socket.recv_multipart()[-1])):
        pass
    return body


def ask(socket, op, **fields):
    socket.send(msgpack.packb({"v": 1, "op": op, **fields}))
    return receive(socket)


def purifications(plan):
    return sum(step["op"] == "purify" for step in plan["steps"])
