"""Record what the importable release offers and writes, for later releases to be tested against.

    python -m tests.released.record FOLDER

FOLDER holds a ``network.toml``, and gets the rest.
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np

from apcd.config import load_config
from apcd.protocol.clients.publisher import TelemetryPublisher
from apcd.protocol.wire import requests
from apcd.protocol.wire.replies import NodeSnapshot
from tests.apcd.daemon.true_reports import drawn_report
from tests.daemon_process import DaemonProcess, free_ports, wait_until
from tests.released import surface


def use(daemon):
    """Put something in every table of the store."""
    for f0 in (0.96, 0.95, 0.94):
        version = daemon.snapshot()["ac"].version
        daemon.send("a-b", f0=f0, loss_db=1.5)
        daemon.wait_for_plan("ac", newer_than=version)
    deliver_worse_pairs(daemon)
    with daemon.control() as control:
        control.add(name="added", source="a", destination="d", target_fidelity=0.8)
        control.change("squeezed", target_fidelity=0.55)
        daemon.wait_for_plan("added")
        control._call(requests.Join(node="d", session="recorded"), NodeSnapshot)
    wait_until(lambda: not any(path.switch for path in daemon.status().paths))


def deliver_worse_pairs(daemon):
    route, rng = load_config(daemon.config_file).network.route("abc"), np.random.default_rng(0)
    true = route.with_values({"a-b": route.links[0].updated({"f0": 0.91}), "b-c": route.links[1]})
    with TelemetryPublisher(daemon.bus) as publisher:
        publisher.send_node("b", p1=2e-4)
        for number in range(1, 13):
            time.sleep(0.5)  # For a plan that follows from the last report.
            publisher.send_delivered("ac", **drawn_report(daemon.snapshot()["ac"], true, rng))
            wait_until(lambda taken=number: daemon.status().counters["reports_taken"] == taken)


def record(folder, scratch):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    network = (folder / "network.toml").read_text()
    with DaemonProcess(scratch, network, metrics=address, record="trace.jsonl") as daemon:
        use(daemon)
        parts = {
            "python": surface.python(),
            "commands": surface.commands(),
            "config": surface.config_keys(daemon.config_file),
            "wire": surface.wire(),
            "metrics": surface.metrics(address),
        }
        wait_until(lambda: b'"path":"added"' in (scratch / "trace.jsonl").read_bytes())
        parts["json"] = surface.printed_json(daemon.config_file, scratch / "trace.jsonl")
        lines = [f"{part}\t{name}\t{'; '.join(facts)}\n" for part in parts for name, facts in parts[part]]
        with daemon.control() as control:
            versions = {path: update.version for path, update in control.snapshot().items()}
            stored = {"versions": versions, "history": msgspec.to_builtins(control.history())}
            stored["paths"] = msgspec.to_builtins(control.status().paths)
        daemon.terminate()
    (folder / "surface.tsv").write_text("".join(lines))
    (folder / "stored.json").write_text(json.dumps(stored, indent=1) + "\n")
    shutil.copy(scratch / "trace.jsonl", folder)
    shutil.copytree(daemon.state_dir, folder / "state", ignore=shutil.ignore_patterns("*lock"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        record(Path(sys.argv[1]), Path(temporary))
