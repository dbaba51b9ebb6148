"""Bringing forward what release 960f84a learnt from delivered pairs.

That release named a route's config by a checksum of every key. Where a config named no laws of noise, it
also compared the pairs with other laws than today's.
"""

import itertools
import zlib
from collections.abc import Mapping
from typing import get_args

import msgspec
from msgspec import structs

from apcd.config import Config
from apcd.core.engine.estimation.counts import error_rates
from apcd.core.engine.feedback.learning import Learning, checksum
from apcd.core.engine.feedback.record import RouteRecord
from apcd.core.engine.feedback.tally import Tally
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.node import MemoryNoise
from apcd.core.network.options import GateNoise, PlannerOptions
from apcd.core.network.topology import Route
from apcd.errors import InputError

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


def brought_forward(learning: Learning, links: Mapping[str, Link], config: Config) -> Learning:
    """``links`` are the believed values. What is not from that release stays as it is. This can be slow."""
    routes = tuple(_record(one, links, config) for one in learning.routes)
    changed = [new for old, new in zip(learning.routes, routes, strict=True) if new != old]
    if not changed:
        return learning
    to_fit = [one.nodes for one in changed if one.correction or one.refutes_the_model(0.0)]
    learning = structs.replace(learning, routes=routes, unfitted=(*learning.unfitted, *to_fit))
    valid = learning.still_valid(config.network, config.planner) or learning
    return valid.fitted(links, config.network, config.planner)


def _record(record: RouteRecord, links: Mapping[str, Link], config: Config) -> RouteRecord:
    try:
        route, options = config.network.route(record.nodes), config.planner
    except InputError:
        return record
    # A law that is left out now was that release's default, or was named until it became the default.
    for gates, memory in itertools.product(get_args(GateNoise), get_args(MemoryNoise)):
        then = structs.replace(options, gate_noise=options.gate_noise or gates)
        if record.described == _old_checksum(_with_law(route, memory), then):
            believed = Route(route.nodes, tuple(links[one.name].updated({"up": True}) for one in route.links))
            models = (_with_law(believed, memory), then), (believed, options)
            tallies = tuple(_compared_anew(tally, *models) for tally in record.tallies)
            described = checksum(record.nodes, config.network, options)
            return structs.replace(record, described=described, tallies=tallies)
    return record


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


def _compared_anew(tally: Tally, *models: tuple[Route, PlannerOptions]) -> Tally:
    """Or a fault that today's laws explain would be counted twice: by them, and by the correction."""
    old, new = (path_model(route, tally.steps, laws).predict(route.links, 0.0) for route, laws in models)
    rows = zip(
        tally.expected_wrong, tally.measured, error_rates(old.bell), error_rates(new.bell), strict=True
    )
    return structs.replace(
        tally,
        expected_wrong=[wrong + measured * (now - then) for wrong, measured, then, now in rows],
        expected_pairs=tally.expected_pairs * (new.rate_hz / old.rate_hz if old.rate_hz else 1.0),
    )
