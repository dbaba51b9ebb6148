"""A node's install, as docs/how-to/install.md gives it, against a real daemon."""

import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.daemon_process import PATIENCE_S, DaemonProcess
from tests.helpers import ROOT

LIBRARIES = re.findall(
    r"'(\S+)'", re.search(r"pip install 'pyzmq.*", (ROOT / "docs/how-to/install.md").read_text())[0]
)

NODE = """
import asyncio, importlib, pkgutil, sys
import apcd.protocol
from apcd.protocol import Agent, Bus, TelemetryPublisher

for module in pkgutil.walk_packages(apcd.protocol.__path__, "apcd.protocol."):
    importlib.import_module(module.name)
bus = Bus(telemetry=sys.argv[1], plans=sys.argv[2], control=sys.argv[3])
with TelemetryPublisher(bus, timeout_s=60) as telemetry:
    telemetry.send("a-b", loss_db=1.25)

async def main():
    async with Agent("b", bus) as agent:
        print((await anext(agent)).path)

asyncio.run(main())
"""


def install(folder, name):
    """Link a distribution and those that it needs into the folder."""
    found = distribution(name)
    for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
        if not (folder / top).exists():
            (folder / top).symlink_to(found.locate_file(top))
    for need in map(Requirement, found.requires or ()):
        if need.marker is None or need.marker.evaluate({"extra": ""}):
            install(folder, need.name)


@pytest.fixture
def python(tmp_path):
    """Runs with nothing but the standard library, apcd and the three libraries."""
    (site := tmp_path / "site" / "apcd").mkdir(parents=True)
    parts = [Path(find_spec(f"apcd.{name}").origin).parent for name in ("core", "protocol", "tools")]
    for part in (*(ROOT / "apcd").iterdir(), *parts):
        (site / part.name).symlink_to(part)
    for library in LIBRARIES:
        install(site.parent, Requirement(library).name)
    options = {"env": os.environ | {"PYTHONPATH": str(site.parent)}, "cwd": tmp_path, "timeout": PATIENCE_S}
    return lambda *words: subprocess.run(
        [sys.executable, "-S", *words], capture_output=True, text=True, **options
    )


def test_the_manual_asks_for_the_versions_that_the_package_does():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert len(LIBRARIES) == 3 and set(LIBRARIES) <= set(declared)


def test_three_libraries_run_a_node_and_typer_adds_its_commands(python, tmp_path):
    with DaemonProcess(tmp_path) as daemon:
        node = python("-c", NODE, *daemon.addresses.values())
        assert node.stdout == "ac\n", node.stderr
        bare = python("-m", "apcd", "status")
        assert (bare.returncode, bare.stderr) == (2, "apcd: this needs typer, which is not installed\n")

        install(tmp_path / "site", "typer")
        config = ("--config", daemon.config_file)
        assert "1.25 dB" in python("-m", "apcd", "status", *config).stdout
        for words in (
            ("agent", "b", "--count=1", *config),
            ("watch", "--count=1", *config),
            ("keygen", "key"),
            ("node", "--help"),
        ):
            done = python("-m", "apcd", *words)
            assert done.returncode == 0, done.stderr
        planning = python("-m", "apcd", "plan", daemon.config_file)
        assert planning.returncode == 2 and "which is not installed" in planning.stderr
