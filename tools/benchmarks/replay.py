"""The default ``[replan]`` settings against the oracle, and the speed of replay, on synthetic traces."""

import math
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path
from statistics import median
from typing import NamedTuple

from msgspec import structs

from apcd.config import Config, load_config
from apcd.core.network.topology import Network
from apcd.errors import ApcdError
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.measuring import megabytes
from apcd.tools.logs.log import read_log
from apcd.tools.replay.result import ADAPTIVE, FROZEN, ORACLE, Score
from apcd.tools.replay.run import Samples, replay
from apcd.tools.traces.synthetic import Scenario, generate
from apcd.trace_file import Sample, header_line, sample_line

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
_STEADY_F0 = 0.93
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
    with tempfile.TemporaryDirectory(prefix="apcd-") as folder:
        for seed, case in enumerate(_CASES[:1] if quick else _CASES, start=100):
            yield _quality(*_write(Path(folder), case, seed, case.links * (500 if quick else 4000)), case)
        for target in (0.88,) if quick else (0.85, 0.88, 0.92):
            yield from _shot_noise(Path(folder), target, range(300, 301 if quick else 310))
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
    true, logged = _scores(config, log, ORACLE, FROZEN, truth=True), _scores(config, log, FROZEN, truth=False)
    return Figure(
        f"{case.links}-link chain, noise {case.noise:g}, samples every {case.interval_s:g} s",
        f"{_ratio(true, ORACLE):.1%} of the oracle's pairs, with {true[ADAPTIVE].plan_changes:,} changes; "
        f"{_ratio(true, FROZEN):.2f}× frozen, and {_ratio(logged, FROZEN):.2f}× by the log alone",
        "target 95%; within 0.05",
    )


def _shot_noise(folder: Path, target: float, seeds: range) -> Iterator[Figure]:
    """Three links that stay at 0.93, and the same with one that falls to 0.88 half way."""
    wrong = load_config(_write(folder, _Case(3), 0, 0)[0])
    requests = tuple(structs.replace(request, target_fidelity=target) for request in wrong.requests)
    wrong = replace(wrong, requests=requests)
    network = Network(link.updated({"f0": _STEADY_F0}) for link in wrong.network.links.values())
    right, what = (
        replace(wrong, network=network),
        f"target {target:g}: median and worst of {len(seeds)} seeds",
    )
    for name, config in (("right", right), ("too high", wrong)):
        true = [_scores(config, _ShotNoise(seed, 0.0), ORACLE, FROZEN, truth=True) for seed in seeds]
        ratios = sorted(_ratio(scores, ORACLE) for scores in true)
        below = sorted(scores[ADAPTIVE].seconds_below_target for scores in true)
        changes = max(scores[ADAPTIVE].plan_changes for scores in true)
        measured = (
            f"{median(ratios):.1%}, {ratios[0]:.1%} of the oracle's pairs; {median(below):.0f} s, "
            f"{below[-1]:.0f} s below target; at most {changes} changes"
        )
        if config is right:
            logged = [_scores(config, _ShotNoise(seed, 0.0), FROZEN, truth=False) for seed in seeds]
            off = sorted(
                abs(_ratio(a, FROZEN) - _ratio(b, FROZEN)) for a, b in zip(true, logged, strict=True)
            )
            measured += f"; the gain by the log alone is off by {median(off):.2f}, {off[-1]:.2f}"
        yield Figure(f"shot noise, the config's f0 {name}, {what}", measured, "target 93%; 18 s; 15; 0.05")
    waits = sorted(_wait_s(_scores(right, _ShotNoise(seed, 0.05), truth=True)[ADAPTIVE]) for seed in seeds)
    yield Figure(
        f"back on target after a fall, {what}", f"{median(waits):.0f} s, {waits[-1]:.0f} s", "target 30 s"
    )


def _wait_s(score: Score) -> float:
    """How long the miss that begins half way lasts."""
    parts = score.timeline.below_target
    return sum(takewhile(bool, parts[len(parts) // 2 :])) * _ShotNoise.end / len(parts)


class _ShotNoise:
    """Each link reports the good part of 100 to 300 pairs every 3 s."""

    start, end = 0.0, 1799.0

    def __init__(self, seed: int, fall: float) -> None:
        self._seed, self._fall = seed, fall

    def __iter__(self) -> Iterator[Sample]:
        rng = random.Random(self._seed)
        for second in range(int(self.end) + 1):
            f0, shots = _STEADY_F0 - self._fall * (second % 3 == 1 and second >= 900), rng.randint(100, 300)
            measured = sum(rng.random() < f0 for _ in range(shots)) / shots if second else f0
            yield Sample(float(second), f"l{second % 3}", {"f0": measured}, truth={"f0": f0})


def _scores(config: Config, log: Samples, *policies: str, truth: bool) -> dict[str, Score]:
    return replay(config, log, policies, truth=truth).requests["path"].scores


def _ratio(scores: dict[str, Score], policy: str) -> float:
    return scores[ADAPTIVE].good_pairs / scores[policy].good_pairs if scores[policy].good_pairs else math.inf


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
        "target 20 s a million",
    )
