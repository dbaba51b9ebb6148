"""The how-to's commands and the three applications, on the virtual network that the page starts."""

import contextlib
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from apcd.protocol.sockets.applications import answering
from tests.daemon_process import PATIENCE_S, free_ports
from tests.helpers import APCD, ROOT, run_apcd
from tests.test_docs import BLOCK

PAGE = BLOCK.findall((ROOT / "docs/how-to/applications.md").read_text())
START, REQUEST, ENDS, BBM92 = (code.strip() for _, kind, code in PAGE if kind == "sh")
F = 0.97**2 + 0.03**2 / 3 - 0.003
"""A swap of the config's two Werner pairs, less its gate's, readouts' and memories' errors."""
SIGMAS = 4.5  # A right program fails about once in 100,000 runs.


@contextlib.contextmanager
def live(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as network:
        try:
            assert network.stdout.readline().startswith("ready")
            config = Path(network.stdout.readline().split()[-1])
            yield
        finally:
            network.send_signal(signal.SIGINT)
        assert network.wait(PATIENCE_S) == 0
    assert not config.parent.exists()


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shutil.copytree(ROOT / "examples", (folder := tmp_path_factory.mktemp("howto")) / "examples")
    (folder / "ends.py").write_text(next(code for _, kind, code in PAGE if kind == "python"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Unbuffered, the two ends' words would mingle.
    env = os.environ | {"PATH": path, "BOB_PORT": str(*free_ports(1)), "PYTHONUNBUFFERED": ""}
    options = {"cwd": folder, "env": env}

    def run(command):
        done = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=120, **options)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    with live(START.split(), **options):
        yield run
    assert answering("alice") is None


def numbers(pattern, text):
    return map(float, re.search(pattern.replace("#", r"([-\d.]+)"), text).groups())


def is_likely(share, count, chance):
    """The root of twice the log-likelihood ratio counts sigmas rightly even for a few rare events."""
    terms = ((share, chance), (1 - share, 1 - chance))
    return 2 * count * sum(seen * math.log(seen / due) for seen, due in terms if seen) < SIGMAS**2


def test_a_request_plays_both_ends_and_measures_the_fidelity(shell):
    *rows, last = shell(REQUEST).splitlines()
    assert len(rows) == 100 and all(0.9 <= next(numbers("fidelity #", row)) < 0.98 for row in rows)
    measured, error = numbers("done, with 50 at both ends; measured fidelity # ± #", last)
    assert abs(measured - F) < SIGMAS * error < 0.5


def test_a_second_command_serves_the_other_end(shell):
    options = "--purpose p --json"
    lines = shell(f"apcd request bob alice --accept {options} & apcd request alice bob {options}")
    rows = [json.loads(line) for line in lines.splitlines()]
    alice, bob = (next(row for row in rows if row.get("node") == name) for name in ("alice", "bob"))
    assert (alice["pair"], alice["basis"]) == (bob["pair"], bob["basis"])
    assert [row["outcome"] for row in rows if "job" in row] == ["done", "done"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("request alice bob --fidelity 0.9999", "the best is"),
        ("request alice bob --pairs 1000 --within-s 1", "could be had"),
        ("request alice bob --pairs 0", "pairs cannot be 0"),
        ("request alice bobb", "did you mean 'bob'"),
        ("request alicee bob", "no node 'alicee' answers"),
        (START.removeprefix("apcd "), "'alice' already runs"),
    ],
)
def test_a_refusal_names_its_cause(shell, words, cause):
    done = run_apcd(*words.split(), cwd=ROOT)
    assert done.returncode == 2 and cause in done.stderr


def test_the_pages_script_gives_both_ends_the_same_names(shell):
    rows = [line.split() for line in shell(ENDS).splitlines()]
    alice, bob = ([row[1] for row in rows if row[0] == name] for name in ("alice", "bob"))
    assert alice == bob and len(alice) == 3


def test_bbm92_sifts_half_and_has_the_qber_of_its_pairs(shell):
    output = shell(BBM92)
    pairs, sifted, qber, tested = numbers("# pairs, # sifted, QBER # in # tests", output)
    alice, bob = re.findall(r"raw key: +([01]+)", output)
    assert pairs == 400 and is_likely(sifted / pairs, pairs, 0.5) and len(alice) == sifted - tested
    differing = sum(a != b for a, b in zip(alice, bob, strict=True)) / len(alice)
    assert is_likely(qber, tested, 2 * (1 - F) / 3) and is_likely(differing, len(alice), 2 * (1 - F) / 3)


def test_chsh_has_the_s_of_its_pairs(shell):
    s, _, expected = numbers("S = # ± #;.* give #", shell(BBM92.replace("bbm92", "chsh")))
    theory = 2 * math.sqrt(2) * (4 * F - 1) / 3
    assert is_likely((s + 4) / 8, 400, (theory + 4) / 8) and expected == pytest.approx(theory, abs=0.15)


def test_teleportation_has_the_fidelity_of_its_pairs(shell):
    output = shell(BBM92.replace("bbm92", "teleport"))
    count, fidelity, _, expected = numbers("# states, with fidelity # ± #; expected #", output)
    assert count == 200 and is_likely(fidelity, count, (2 * F + 1) / 3)
    assert expected == pytest.approx((2 * F + 1) / 3, abs=0.03)


def test_a_live_network_has_the_hardware_given_and_leaves_the_configs_daemon_alone(tmp_path):
    link = '[[link]]\nname = "l"\nnodes = ["-a \\"ä\\"", "b"]\nloss_db = 0\nattempt_s = 1e-3\nt2_s = inf\n'
    (tmp_path / "told.toml").write_text(f'[daemon]\nstate_dir = "state"\n{link}f0 = 0.99')
    (tmp_path / "true.toml").write_text(f"{link}bell = [0, 1, 0, 0]")
    with live([*APCD, "testbed", "told.toml", "--live", "--hardware=true.toml"], cwd=tmp_path):
        done = run_apcd("request", "--pairs=40", "--json", "b", "--", '-a "ä"')
    assert json.loads(done.stdout.splitlines()[-1])["measured_fidelity"] == 0
    assert not (tmp_path / "state").exists()
