import asyncio
import contextlib
import json
import socket
import subprocess
import sys

import pytest

from apcd.core.network.node import Node
from apcd.errors import InputError
from apcd.protocol.runtime.device import CreateRequest
from apcd.tools.execute.measured import Measured
from apcd.tools.testbed.execution import execute
from apcd.tools.testbed.remote import RemoteDevice
from tests.daemon_process import TWO_LINKS
from tests.helpers import ROOT, run_apcd
from tests.virtual import SWAPPED, line, plan

STEPS = [
    {"op": "generate", "link": "a-b"},
    {"op": "generate", "link": "b-c"},
    {"op": "swap", "node": "b", "left": 0, "right": 1},
]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "net.toml").write_text(TWO_LINKS)
    (tmp_path / "plan.json").write_text(json.dumps([{"path": "ac", "steps": STEPS}]))

    def run(hardware, *more):
        (tmp_path / "real.toml").write_text(hardware)
        return run_apcd(
            "testbed", "net.toml", "--plan", "plan.json", "--hardware", "real.toml", *more, cwd=tmp_path
        )

    return run


def test_it_measures_the_hardware_and_predicts_the_config(run):
    (result,) = json.loads(run(TWO_LINKS.replace("f0 = 0.98", "f0 = 0.85"), "--pairs", 600, "--json").stdout)
    predicted, measured = result["predicted"], result["measured"]
    assert measured.keys() >= set(Measured.__struct_fields__)
    assert predicted["fidelity"] == pytest.approx(0.98**2 + 0.02**2 / 3, abs=1e-4)
    assert measured["fidelity"] == pytest.approx(0.85**2 + 0.15**2 / 3, abs=3.5 * measured["fidelity_se"])
    assert measured["rate_hz"] == pytest.approx(predicted["rate_hz"], abs=3.5 * measured["rate_hz_se"])


def test_it_says_which_memory_is_too_small(run, tmp_path):
    purified = [*STEPS, {"op": "purify", "keep": 2, "sacrifice": 2}]
    (tmp_path / "plan.json").write_text(json.dumps([{"path": "ac", "steps": purified}]))
    done = run(TWO_LINKS.replace("memory_qubits = 4", "memory_qubits = 1"))
    assert "holds 2 qubits at an end of link 'a-b', whose memory_qubits is 1" in done.stderr


def test_it_says_which_node_refuses_and_why():
    hardware = line("abc", Node(name="b", interfaces=1))
    with pytest.raises(InputError, match="node 'b' refuses the plan: the plan attempts 2 links at once"):
        execute(plan("abc", SWAPPED), line("abc"), hardware, pairs=2, seed=0)


def test_it_executes_a_ghz_plan():
    (result,) = json.loads(
        run_apcd("testbed", ROOT / "examples" / "sensors.toml", "--pairs", 200, "--json").stdout
    )
    predicted, measured = result["predicted"], result["measured"]
    for key in ("fidelity", "rate_hz"):
        assert measured[key] == pytest.approx(predicted[key], abs=3.5 * measured[f"{key}_se"])


def star(*gates):
    """A one-qubit gate leaves its qubit at random, and nothing else is noisy."""
    text = "[defaults]\nf0 = 1.0\nattempt_s = 1e-6\np1 = 0.75\n"
    text += "".join(f'[[link]]\nname = "{leaf}"\nnodes = ["h", "{leaf}"]\n' for leaf in "xy")
    table = (
        '[[ghz]]\nname = "g{}"\nhub = "h"\nleaves = ["x", "y"]\ntarget_fidelity = 0.5\nfusion_gates = {}\n'
    )
    return text + "".join(table.format(*each) for each in enumerate(gates))


@contextlib.contextmanager
def served(config):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "apcd", "testbed", config, "--serve", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
        try:
            assert b"run each node with" in server.stdout.readline()
            yield server, port
        finally:
            server.terminate()


@pytest.fixture
def port(tmp_path):
    """Of ``apcd testbed --serve``, for a star whose merge has no one-qubit gate."""
    (tmp_path / "star.toml").write_text(star([0, 1, 1]))
    with served(tmp_path / "star.toml") as (_, port):
        yield port


async def test_served_devices_merge_with_the_requests_fusion_gates(port):
    devices = {node: RemoteDevice(node, port) for node in "hxy"}

    async def arm(leaf):
        """The hub's qubit and its value. The heralded states are Ψ, whose halves differ."""
        own, far = await asyncio.gather(
            devices["h"].create(CreateRequest(link=leaf, partner=leaf, name="n")),
            devices[leaf].create(CreateRequest(link=leaf, partner="h", name="n")),
        )
        return own.qubit, 1 - await devices[leaf].measure(far.qubit, "z")

    for device in devices.values():
        await device.open()
    for _ in range(20):
        (keep, one), (merged, other) = await arm("x"), await arm("y")
        assert await devices["h"].fuse(keep, merged) == one ^ other
        await devices["h"].free(keep)
    for device in devices.values():
        await device.close()


async def test_a_served_lab_says_that_a_resource_is_overloaded(tmp_path):
    link = '[[link]]\nname = "{0}"\nnodes = ["h", "{0}"]\nf0 = 1\nloss_db = 90\nattempt_s = 1e-3\n'
    resource = '[[resource]]\nname = "switch"\nlinks = ["x", "y"]\n'
    (tmp_path / "lab.toml").write_text(link.format("x") + link.format("y") + resource)
    with served(tmp_path / "lab.toml") as (server, port):
        devices = {node: RemoteDevice(node, port) for node in "hxy"}
        for device in devices.values():
            await device.open()
        ends = [(node, partner, leaf) for leaf in "xy" for node, partner in (("h", leaf), (leaf, "h"))]
        await asyncio.gather(  # Each attempts for a second, in vain.
            *(
                devices[node].create(CreateRequest(link=leaf, partner=partner, name="n", max_attempts=1000))
                for node, partner, leaf in ends
            )
        )
        for device in devices.values():
            await device.close()
        server.terminate()
        assert b"resource 'switch' has capacity = 1, but x, y attempted at once" in server.stdout.read()


def test_a_served_hub_cannot_merge_in_two_ways(tmp_path):
    (tmp_path / "star.toml").write_text(star([0, 1, 1], [2, 1, 1]))
    done = run_apcd("testbed", "star.toml", "--serve", 5579, cwd=tmp_path)
    assert done.returncode == 2
    assert "every [[ghz]] whose hub is 'h' needs the same fusion_gates" in done.stderr


@pytest.mark.parametrize("command", ["testbed", "simulate"])
def test_the_rate_of_a_run_counts_its_calibrations(command, tmp_path):
    """A pair takes just 0.3 s, so two fit between two windows."""
    link = (
        'name = "ab"\nnodes = ["a", "b"]\nf0 = 1\nattempt_s = 0.3\ncalibrate_every_s = 1\ncalibrate_s = 0.2\n'
    )
    path = 'name = "ab"\nnodes = ["a", "b"]\ntarget_fidelity = 0.9\n'
    (tmp_path / "lab.toml").write_text(f"[[link]]\n{link}[[path]]\n{path}")
    (result,) = json.loads(run_apcd(command, "lab.toml", "--pairs", 100, "--json", cwd=tmp_path).stdout)
    rates = [result["predicted"]["rate_hz"], result["predicted"]["goodput_hz"], result["measured"]["rate_hz"]]
    assert rates == pytest.approx([2.0] * 3, rel=0.01)
