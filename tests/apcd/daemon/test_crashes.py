"""Real processes that are killed, stalled and cut off while plans keep changing."""

import contextlib
import itertools
import random
import signal
import subprocess
import sys
import threading
import time

import msgpack
import pytest
import zmq

from tests import bare
from tests.daemon_process import TWO_LINKS, DaemonProcess, free_ports, wait_until
from tests.helpers import ROOT

CONFIG = TWO_LINKS + "[replan]\nretry_s = 0.1\n"


@contextlib.contextmanager
def in_background(step):
    stop = threading.Event()

    def repeat():
        while not stop.is_set():
            step()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Testbed:
    """Agents hear the daemon through a relay that drops some messages, and notes all plans."""

    __test__ = False

    def __init__(self, folder, stack):
        self.random = random.Random(4)
        self.daemon = stack.enter_context(
            DaemonProcess(folder, CONFIG, heartbeat_s=0.05, lifetime_s=0.6, ack_timeout_s=0.3)
        )
        self.journal = folder / "journal"
        self.journal.touch()
        self.published, self.dropped, self.agents = [], 0, {}
        self.relay_address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
        self.upstream = stack.enter_context(bare.subscriber(self.daemon, b""))
        self.downstream = stack.enter_context(zmq.Context.instance().socket(zmq.PUB))
        self.downstream.linger = 0
        self.downstream.bind(self.relay_address)
        stack.enter_context(in_background(self.relay))
        stack.callback(lambda: [self.kill_agent(node) for node in self.agents])
        for node in "abc":
            self.start_agent(node)

    def relay(self):
        if self.upstream.poll(20):
            subject, body = self.upstream.recv_multipart()
            if subject.startswith(b"plan/"):
                self.published.append(msgpack.unpackb(body))
            if subject.startswith((b"node/", b"switch/")) and self.random.random() < 0.1:
                self.dropped += 1
            else:
                self.downstream.send_multipart([subject, body])

    def start_agent(self, node):
        arguments = [node, self.relay_address, self.daemon.bus.control, self.journal]
        self.agents[node] = subprocess.Popen(
            [sys.executable, ROOT / "tests" / "agent_process.py", *arguments]
        )

    def kill_agent(self, node):
        self.agents[node].kill()
        self.agents[node].wait()
        with self.journal.open("a") as journal:
            journal.write(f"{node} 0\n")

    def working(self):
        """By node, the version at work now, having checked that there never were two at once."""
        versions = {}
        for line in self.journal.read_text().split("\n")[:-1]:
            node, version = line.split()
            versions[node] = int(version)
            assert len(set(versions.values()) - {0}) <= 1, f"two versions at work: {versions}"
        return versions

    def wait_for_agreement(self, newer_than=0):
        def agreed():
            version = self.daemon.snapshot()["ac"].steps_version
            return version > newer_than and self.working() == dict.fromkeys("abc", version) and version

        return wait_until(agreed, "all agents to work under the daemon's version")


@pytest.fixture
def testbed(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Testbed(tmp_path, stack)


def test_no_pair_is_worked_on_under_two_versions_and_nothing_published_is_lost(testbed):
    daemon, rng = testbed.daemon, random.Random(1)
    version = testbed.wait_for_agreement()
    values = itertools.cycle([0.98, 0.92, 0.86])

    def drift():
        bare.report(sender, "a-b", f0=next(values))
        time.sleep(0.03)

    with bare.sender(daemon) as sender, in_background(drift):
        for victim in ["daemon", "a", "daemon", "b", "stall", "daemon", "c", "daemon"]:
            seen = len(testbed.published)
            wait_until(lambda seen=seen: len(testbed.published) > seen + 1, "plans to change")
            time.sleep(rng.random() * 0.06)  # A random moment of a switch.
            if victim == "daemon":
                daemon.kill()
                last = testbed.published[-1]
                daemon.start()
                assert daemon.snapshot()["ac"].version >= last["version"]
            elif victim == "stall":
                testbed.agents["b"].send_signal(signal.SIGSTOP)
                wait_until(lambda: "a newer plan is blocked: ac" in daemon.status().problems)
                testbed.agents["b"].send_signal(signal.SIGCONT)
            else:
                testbed.kill_agent(victim)
                testbed.start_agent(victim)
    daemon.send("a-b", f0=0.8)
    wait_until(lambda: daemon.status().links[0].values["f0"] == 0.8)
    wait_until(lambda: (path := daemon.status().paths[0]).feasible and not path.switch)
    testbed.wait_for_agreement(newer_than=version)

    assert testbed.dropped > 0
    versions = [update["version"] for update in testbed.published]
    assert versions == sorted(versions)
    by_version = {update["version"]: update for update in testbed.published}
    assert all(update == by_version[update["version"]] for update in testbed.published)
    with daemon.control() as control:
        remembered = {
            change.version for change in control.history(limit=10_000) if change.event == "in_force"
        }
    assert remembered >= {update["steps_version"] for update in testbed.published}
    assert not daemon.logged("internal error", "request failed")
