"""A real ``apcd run`` on free loopback ports, for tests.

with DaemonProcess(tmp_path, TWO_LINKS) as daemon:
    daemon.send("a-b", f0=0.9)
    update = daemon.wait_for_plan("ac", newer_than=1)
"""

import json
import os
import signal
import socket
import subprocess
import time

from apcd.protocol import Bus, ControlClient, TelemetryPublisher
from tests.helpers import APCD

PATIENCE_S = 60
"""Only a failing test waits this long."""
_FIRST_COMPILE_S = 600

TWO_LINKS = """
[defaults]
length_km = 5
f0 = 0.98
t2_s = 10
memory_qubits = 4

[[link]]
name = "a-b"
nodes = ["a", "b"]

[[link]]
name = "b-c"
nodes = ["b", "c"]

[[path]]
name = "ac"
nodes = ["a", "b", "c"]
target_fidelity = 0.93
"""


def free_ports(count):
    """Ports that were free just now, and lie below those that outgoing connections are given."""
    ports = []
    while len(ports) < count:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 22_000
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in ports:
            ports.append(port)
    return ports


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    """The first true value of ``condition()``."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return value


class DaemonProcess:
    """``config`` is TOML without a ``[daemon]`` table, and ``settings`` are further keys of that table.

    A setting of None is left out, so that its default holds.
    """

    def __init__(self, folder, config=TWO_LINKS, *, env=None, **settings):
        self.config_file = folder / "apcd.toml"
        self.state_dir = folder / "state"
        self.log_file = folder / "apcd.log"
        addresses = (f"tcp://127.0.0.1:{port}" for port in free_ports(3))
        self.addresses = dict(zip(("telemetry", "plans", "control"), addresses, strict=True))
        self.bus = Bus(**{name: one for name, one in self.addresses.items() if settings.get(name, one)})
        self.env = env or {}
        self.settings = {**self.addresses, "state_dir": "state", "log_format": "json", **settings}
        self.process = None
        self.write_config(config)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def write_config(self, config, **settings):
        self.settings |= settings
        given = {key: value for key, value in self.settings.items() if value is not None}
        table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in given.items())
        self.config_file.write_text(f"[daemon]\n{table}\n{config}", encoding="utf-8")

    def start(self, *, wait=True, **popen_options):
        """With ``wait``, returns once the daemon is ready and has its first plans."""
        starts = len(self.logged("ready"))
        with self.log_file.open("ab") as log:
            command = [*APCD, "run", str(self.config_file)]
            self.process = subprocess.Popen(command, stderr=log, env=os.environ | self.env, **popen_options)
        if not wait:
            return self

        def is_ready():
            assert self.process.poll() is None, self.log_file.read_text()
            return len(self.logged("ready")) > starts

        try:
            wait_until(is_ready, "the daemon to start", _FIRST_COMPILE_S)
        except BaseException:
            self.kill()
            raise
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def reload(self):
        """Returns the log record of the outcome."""
        before = len(self.logged("reloaded", "reload failed"))
        self.process.send_signal(signal.SIGHUP)
        return wait_until(lambda: self.logged("reloaded", "reload failed")[before:], "the reload")[0]

    def logged(self, *events):
        """The log records of these events, over all starts."""
        lines = self.log_file.read_text().split("\n")[:-1] if self.log_file.exists() else []
        records = [json.loads(line) for line in lines if line.startswith("{")]
        return [record for record in records if record["event"] in events]

    def control(self):
        return ControlClient(self.bus, timeout_s=PATIENCE_S)

    def status(self):
        with self.control() as control:
            return control.status()

    def snapshot(self):
        with self.control() as control:
            return control.snapshot()

    def send(self, link, **values):
        with TelemetryPublisher(self.bus, timeout_s=PATIENCE_S) as publisher:
            publisher.send(link, **values)

    def wait_for_plan(self, path, newer_than=0):
        def newer():
            update = self.snapshot().get(path)
            return update if update and update.version > newer_than else None

        return wait_until(newer, f"a plan for {path} after version {newer_than}")
