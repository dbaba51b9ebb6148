"""The default ``[replan]`` settings against the oracle, and the speed of replay, on synthetic traces."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from apcd.config import load_config
from apcd.core.search.planner import warm_up
from apcd.core.validation.errors import ApcdError
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.mesh import megabytes
from apcd.tools.logs.log import read_log
from apcd.tools.replay.result import ADAPTIVE, ORACLE, Score
from apcd.tools.replay.run import replay
from apcd.tools.traces.synthetic import Scenario, generate
from apcd.trace_file import header_line, sample_line

_HARDWARE = """[defaults]
efficiency = 0.5
t2_s = 0.2
p1 = 1e-4
p2 = 1e-3
p_meas = 1e-3
t_1q_s = 1e-6
t_2q_s = 1e-5
t_meas_s = 5e-6
memory_qubits = 3
"""
_KM_AND_F0 = ((15, 0.93), (20, 0.95), (8, 0.96), (12, 0.97))
_TARGETS = {1: 0.95, 2: 0.9, 3: 0.88, 4: 0.85}


class _Case(NamedTuple):
    links: int
    noise: float = 0.002
    interval_s: float = 10.0


_CASES = (
    _Case(3),
    _Case(1),
    _Case(2),
    _Case(4),
    _Case(3, noise=0.001),
    _Case(3, noise=0.005),
    _Case(3, interval_s=1.0),
    _Case(3, interval_s=60.0),
)


def run(quick: bool) -> Iterator[Figure]:
    warm_up()
    with tempfile.TemporaryDirectory(prefix="apcd-") as folder:
        for seed, case in enumerate(_CASES[:1] if quick else _CASES, start=100):
            yield _quality(*_write(Path(folder), case, seed, case.links * (500 if quick else 4000)), case)
        case = _Case(3, interval_s=1.0)
        for rows in (10_000,) if quick else (100_000, 1_000_000):
            yield _speed(*_write(Path(folder), case, 0, rows), rows)


def _write(folder: Path, case: _Case, seed: int, rows: int) -> tuple[Path, Path]:
    """A chain's config, and a trace of it."""
    config, trace = folder / "chain.toml", folder / "trace.jsonl"
    tables = [
        f'[[link]]\nname = "l{i}"\nnodes = ["n{i}", "n{i + 1}"]\nlength_km = {km}\nf0 = {f0}\n'
        for i, (km, f0) in enumerate(_KM_AND_F0[: case.links])
    ]
    nodes = [f"n{i}" for i in range(case.links + 1)]
    path = f'[[path]]\nname = "path"\nnodes = {nodes}\ntarget_fidelity = {_TARGETS[case.links]}\n'
    config.write_text("".join([_HARDWARE, *tables, path]))
    scenario = Scenario(seed=seed, duration_s=None, interval_s=case.interval_s, noise=case.noise)
    with trace.open("wb") as stream:
        stream.write(header_line(synthetic=True))
        samples = generate(load_config(config).network.links.values(), scenario)
        stream.writelines(map(sample_line, islice(samples, rows)))
    return config, trace


def _quality(config_file: Path, trace: Path, case: _Case) -> Figure:
    config = load_config(config_file)
    log = read_log([trace], config.network.links)
    logged, true = (
        replay(config, log, [ORACLE], truth=truth).requests["path"].scores for truth in (False, True)
    )
    changes, oracle_changes = logged[ADAPTIVE].plan_changes, logged[ORACLE].plan_changes
    return Figure(
        f"{case.links}-link chain, noise {case.noise:g}, samples every {case.interval_s:g} s",
        f"{_fraction(logged):.1%} of the oracle's pairs ({_fraction(true):.1%} before noise), "
        f"{changes:,} of its {oracle_changes:,} changes",
        "target 95%, a tenth",
    )


def _fraction(scores: dict[str, Score]) -> float:
    return scores[ADAPTIVE].good_pairs / scores[ORACLE].good_pairs


def _speed(config: Path, trace: Path, rows: int) -> Figure:
    """The whole command in a process of its own, so that start-up, reading and its own memory count."""
    command = [sys.executable, "-m", "apcd", "replay", str(config), str(trace), "--policy", ADAPTIVE]
    began = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise ApcdError("apcd replay failed")
    return Figure(
        f"apcd replay --policy adaptive, {rows:,} rows of a 3-link chain",
        f"{time.monotonic() - began:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of CPU), "
        f"{megabytes(usage.ru_maxrss):.0f} MB",
        "target 60 s a million",
    )
