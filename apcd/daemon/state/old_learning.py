"""Carrying over what release 960f84a learnt from delivered pairs.

That release kept, for each route, the sums of its reports and a correction that was fitted to them. The sums
are the evidence, so the belief takes them as it takes any report.
"""

import contextlib
import itertools
import zlib
from typing import get_args

import msgspec
from msgspec import Struct, structs

from apcd.config import Config
from apcd.core.belief.counts import BASES, contrast
from apcd.core.belief.evidence import Report
from apcd.core.engine.machine import Engine
from apcd.core.network.node import MemoryNoise
from apcd.core.network.options import GateNoise, PlannerOptions
from apcd.core.network.topology import Route
from apcd.errors import InputError
from apcd.protocol.plans.steps import Step

_PARTS = 8
"""A sum goes in as so many reports, since one step of the filter cannot follow hardware that is far off."""

# The keys of that release, in its order. They never change.
_LINK_KEYS = (
    "name", "nodes", "length_km", "loss_db", "efficiency", "attempt_s", "f0", "bell", "t2_s", "memory_noise",
    "p1", "p2", "p_meas", "p_bsm", "memory_qubits", "t_1q_s", "t_2q_s", "t_meas_s", "up", "duty", "alpha",
    "p_dark", "phase_locked", "ends", "modes",
)  # fmt: skip
_NODE_KEYS = (
    "name", "t2_s", "memory_noise", "p1", "p2", "p_meas", "p_bsm", "t_1q_s", "t_2q_s", "t_meas_s",
    "memory_qubits", "interfaces", "memory_attempts", "decay_exponent", "p_store", "t_store_s",
)  # fmt: skip


class _Sums(Struct, frozen=True):
    """The lists are by basis, and the wrong outcomes are corrected for readout."""

    steps: tuple[Step, ...]
    reports: int
    measured: list[float]
    wrong: list[float]
    seconds: float
    pairs: float


class _Record(Struct, frozen=True):
    nodes: tuple[str, ...]
    described: int
    """A checksum of the route's config. The sums did not outlast an edit of it."""
    tallies: tuple[_Sums, ...] = ()


class OldLearning(Struct, frozen=True):
    routes: tuple[_Record, ...] = ()


def carry_over(path: str, learning: OldLearning, engine: Engine, config: Config, now: float) -> None:
    learner = engine.telemetry.learner
    for record in learning.routes:
        with contextlib.suppress(InputError):  # The route, or what its steps need, is gone.
            route = config.network.route(record.nodes)
            for sums in record.tallies if _is_unedited(record, route, config.planner) else ():
                for part in range(_PARTS):
                    report = _part_of(sums, part, route.with_values(engine.telemetry.belief.said))
                    engine.take_report(path, report, now)
                learner.tallies[path][-1].reports = sums.reports


def _part_of(sums: _Sums, part: int, route: Route) -> Report:
    def share(total: float) -> int:
        return round(total * (part + 1) / _PARTS) - round(total * part / _PARTS)

    left, counts = contrast(route.links[0].at(route.nodes[0]), route.links[-1].at(route.nodes[-1])), {}
    for basis, total, wrong in zip(BASES, sums.measured, sums.wrong, strict=True):
        seen = min(max(share(total / 2.0 - left * (total / 2.0 - wrong)), 0), share(total))
        counts[basis] = (seen if basis == "yy" else share(total) - seen, share(total))
    # That release took more tests than pairs. The rate stays as it was.
    more = max(sum(sums.measured) / sums.pairs, 1.0) if sums.pairs else 1.0
    seconds, pairs = more * sums.seconds / _PARTS, share(more * sums.pairs)
    return Report(nodes=route.nodes, steps=sums.steps, seconds=seconds, pairs=pairs, counts=counts)


def _is_unedited(record: _Record, route: Route, options: PlannerOptions) -> bool:
    """A law that is left out now was that release's default, or was named until it became the default."""
    return any(
        record.described
        == _old_checksum(
            _with_law(route, memory), structs.replace(options, gate_noise=options.gate_noise or gates)
        )
        for gates, memory in itertools.product(get_args(GateNoise), get_args(MemoryNoise))
    )


def _with_law(route: Route, memory: MemoryNoise) -> Route:
    links = (structs.replace(link, memory_noise=link.memory_noise or memory) for link in route.links)
    return Route(route.nodes, tuple(links))


def _old_checksum(route: Route, options: PlannerOptions) -> int:
    links = [
        {key: getattr(link, key) for key in _LINK_KEYS}
        | {"ends": [end and {key: getattr(end, key) for key in _NODE_KEYS} for end in link.ends]}
        for link in route.links
    ]
    laws = (options.model, options.gate_noise, options.purify_gates, options.swap_gates)
    return zlib.crc32(msgspec.msgpack.encode((links, laws)))
