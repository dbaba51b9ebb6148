"""docs/reference/wire.md and docs/schemas against a real daemon. No client here uses anything of apcd's."""

import json
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import msgpack
import pytest
import zmq
from jsonschema import Draft202012Validator

from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until
from tests.helpers import ROOT

PAGE = (ROOT / "docs/reference/wire.md").read_text(encoding="utf-8") + (
    ROOT / "docs/reference/peers.md"
).read_text(encoding="utf-8")
SCHEMAS = {file.stem: json.loads(file.read_bytes()) for file in (ROOT / "docs" / "schemas").glob("*.json")}
EXAMPLES = re.findall(r"```json (\S+)\n(.*?)```", PAGE, re.DOTALL)
REPLY_SCHEMA = dict(re.findall(r"^\| `(\w+)` \|.*\| `(reply\S*)` \|$", PAGE, re.MULTILINE))

OTHER_KINDS = """
[[ghz]]
name = "star"
hub = "b"
leaves = ["a", "c"]
target_fidelity = 0.7

[[cv]]
name = "squeezed"
link = "a-b"
squeezing = 0.5
target_fidelity = 0.6
"""


def check(name, body):
    Draft202012Validator(SCHEMAS[name]).validate(body)
    return body


def program(name, *arguments):
    """An example program, in an interpreter that cannot import apcd."""
    source = (ROOT / "examples" / "wire" / name).read_text()
    prelude = "import signal, sys; sys.modules['apcd'] = None; signal.signal(2, signal.default_int_handler)"
    # -E, or PYTHONUNBUFFERED would have the nodes write their lines in pieces.
    return [sys.executable, "-E", "-c", f"{prelude}\n{source}", *arguments]


@contextmanager
def connected(kind, address):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo = 0, PATIENCE_S * 1000
        socket.connect(address)
        yield socket


def ask(daemon, op, kind=zmq.REQ, **keys):
    with connected(kind, daemon.addresses["control"]) as control:
        control.send(msgpack.packb(check("request", {"v": 1, "op": op, **keys})))
        (body,) = control.recv_multipart()
    reply = msgpack.unpackb(body)
    return check(REPLY_SCHEMA[op] if reply["ok"] else "reply-error", reply)


@pytest.mark.parametrize(("name", "text"), EXAMPLES, ids=[name for name, _ in EXAMPLES])
def test_the_pages_examples_fit_their_schemas(name, text):
    check(name, json.loads(text))


def words(schema):
    """Its keys, and the values of its enumerations."""
    for definition in schema["$defs"].values():
        for key, field in definition.get("properties", {}).items():
            yield from (key, *(value for value in field.get("enum", ()) if isinstance(value, str)))


@pytest.mark.parametrize(
    "name", ["telemetry", "request", "switch", "heartbeat", "sample", "reply-error", "reply-join"]
)
def test_the_page_names_every_key_that_a_node_meets(name):
    assert [word for word in words(SCHEMAS[name]) if f"`{word}`" not in PAGE] == []


def test_the_pages_nodes_switch_together_and_outlast_the_daemon(tmp_path):
    log = tmp_path / "nodes.log"

    def running(version):
        verbs = re.findall(rf"^(start|stop) ac {version}\b", log.read_text(), re.MULTILINE)
        return verbs.count("start") - verbs.count("stop")

    def drift(f0, since):
        subprocess.run(program("sender.py", daemon.addresses["telemetry"], "a-b", str(f0)), check=True)
        wait_until(lambda: ask(daemon, "snapshot")["plans"][0]["steps_version"] > since, "a new plan")
        version = ask(daemon, "snapshot")["plans"][0]["steps_version"]
        wait_until(lambda: running(version) == 3, "the nodes to start it")
        return version

    with DaemonProcess(tmp_path, heartbeat_s=0.1, lifetime_s=1.0) as daemon, ExitStack() as stack:
        output = stack.enter_context(log.open("ab"))
        addresses = daemon.addresses["plans"], daemon.addresses["control"]
        nodes = [subprocess.Popen(program("node.py", *addresses, node), stdout=output) for node in "abc"]
        for node in nodes:
            stack.callback(node.wait)
            stack.callback(node.kill)
        first = ask(daemon, "snapshot")["plans"][0]["steps_version"]
        wait_until(lambda: running(first) == 3, "the nodes to start")
        second = drift(0.93, first)

        daemon.kill()
        wait_until(lambda: running(second) == 0, "the lifetime to end")
        daemon.start()
        wait_until(lambda: running(second) == 3, "the nodes to come back")
        drift(0.999, second)

        for node in nodes:
            node.send_signal(signal.SIGINT)
        assert [node.wait(PATIENCE_S) for node in nodes] == [0, 0, 0]
        assert ask(daemon, "status")["agents"] == []

    at_work = []
    for verb, _, version, *_ in map(str.split, log.read_text().splitlines()):
        (at_work.append if verb == "start" else at_work.remove)(version)
        assert len(set(at_work)) <= 1, "two versions ran at once"
    assert at_work == []


def test_all_that_a_daemon_says_fits_the_schemas(tmp_path):
    with (
        DaemonProcess(tmp_path, TWO_LINKS + OTHER_KINDS, heartbeat_s=0.1, ack_timeout_s=PATIENCE_S) as daemon,
        connected(zmq.SUB, daemon.addresses["plans"]) as news,
    ):
        seen, deadline = set(), time.monotonic() + PATIENCE_S

        def read_until(topic, **wanted):
            while True:
                assert time.monotonic() < deadline, f"nothing on {topic} with {wanted}"
                subject, packed = news.recv_multipart()
                name = subject.decode().partition("/")[0]
                body = check(name, msgpack.unpackb(packed))
                seen.add((name, body.get("kind") or (body.get("plan") or {}).get("kind")))
                if subject.decode() == topic and wanted.items() <= body.items():
                    return body

        news.subscribe("sample/")
        news.subscribe("")
        read_until("heartbeat/")
        who = {"node": "a", "session": "test"}
        epoch = ask(daemon, "join", **who)["epoch"]
        subprocess.run(program("sender.py", daemon.addresses["telemetry"], "b-c", "0.93"), check=True)
        for phase, verdict in (("offer", "accept"), ("halt", "halted")):
            version = read_until("switch/a/", path="ac", phase=phase)["version"]
            answers = [{"path": "ac", "version": version, "verdict": verdict}]
            assert ask(daemon, "ack", **who, epoch=epoch, answers=answers)["ok"]
        read_until("node/a/", path="ac", version=version)
        assert ask(daemon, "ack", **who, epoch="an old one")["code"] == "rejoin"

        added = next(json.loads(text) for _, text in EXAMPLES if '"op": "add"' in text)["request"]
        for op, keys in [
            ("status", {}),
            ("leave", who),
            ("add", {"request": added}),
            ("change", {"path": "ca", "changes": {"objective": "pareto"}}),
            ("replan", {}),
            ("frontier", {"path": "ac"}),
            ("history", {"limit": 5}),
            ("snapshot", {}),
        ]:
            assert ask(daemon, op, zmq.DEALER, **keys)["ok"], op
        read_until("plan/ca/")
        assert ask(daemon, "remove", path="ca")["ok"]
        read_until("plan/ca/", plan=None)
        assert ask(daemon, "forget", node="z")["code"] == "invalid"

    assert seen >= {("sample", None)} | {
        (name, kind) for name in ("plan", "node") for kind in ("path", "ghz", "cv")
    }
