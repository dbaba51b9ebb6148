"""The changes to the hardware that ``--explain`` tries."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from msgspec import structs

from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.protocol.plans.maps import Bell

Part = TypeVar("Part", Link, Node)

_PLENTY = 64  # With this many qubits, modes or interfaces, more are not worth a search.
_READ_AS = {"bell": "state", "loss_db": "total_loss_db"}


class Lever(NamedTuple):
    """It moves those of its keys that a link or a node's table has."""

    change: str
    keys: tuple[str, ...]
    room: Callable[[Any], float]
    """How much there is to gain on a value. At 0 there is nothing."""
    better: Callable[[Any], Any]

    def room_on(self, part: Link | Node) -> float:
        return sum(map(self.room, self._values(part).values()))

    def pulled(self, links: Mapping[str, Link], parts: Iterable[Link | Node]) -> dict[str, Link]:
        """The network's links, once these links and nodes are better. May raise ``InputError``."""
        parts = list(parts)
        changed = {**links, **{part.name: self._pulled(part) for part in parts if isinstance(part, Link)}}
        for node in (self._pulled(part) for part in parts if isinstance(part, Node)):
            changed |= {
                name: link.with_node(node) for name, link in changed.items() if node.name in link.nodes
            }
        return changed

    def _pulled(self, part: Part) -> Part:
        values = {key: self.better(value) for key, value in self._values(part).items()}
        return structs.replace(part, **values, **({"f0": None} if "bell" in values else {}))

    def _values(self, part: Link | Node) -> dict[str, Any]:
        values = {key: getattr(part, _READ_AS.get(key, key), None) for key in self.keys}
        return {key: value for key, value in values.items() if value is not None}


def _halved_errors(state: Bell) -> Bell:
    a, b, c, d = state
    return ((1.0 + a) / 2.0, b / 2.0, c / 2.0, d / 2.0)


def _halve(change: str, *keys: str) -> Lever:
    return Lever(change, keys, float, lambda value: value / 2.0)


def _double(key: str) -> Lever:
    return Lever(f"double {key}", (key,), lambda value: 1.0 / value, lambda value: 2.0 * value)


def _halve_the_rest(change: str, key: str) -> Lever:
    return Lever(change, (key,), lambda value: 1.0 - value, lambda value: (1.0 + value) / 2.0)


def _add_one(change: str, key: str) -> Lever:
    return Lever(change, (key,), lambda count: (count < _PLENTY) / (count + 1), lambda count: count + 1)


LEVERS = (
    Lever("halve the raw error", ("bell",), lambda state: 1.0 - state[0], _halved_errors),
    _halve("halve p1, p2 and p_meas", "p1", "p2", "p_meas", "p_meas_0", "p_meas_1"),
    _double("t1_s"),
    _double("t2_s"),
    _halve("halve loss_db", "loss_db"),
    Lever(
        "double efficiency, up to 1",
        ("efficiency",),
        lambda value: 1.0 - value,
        lambda value: min(2.0 * value, 1.0),
    ),
    _halve_the_rest("halve swap failures", "p_bsm"),
    _add_one("add a memory qubit", "memory_qubits"),
    Lever("bring the link up", ("up",), lambda up: float(not up), lambda _: True),
    Lever("double modes", ("modes",), lambda modes: (1 < modes < _PLENTY) / modes, lambda modes: 2 * modes),
    _add_one("add an interface", "interfaces"),
    _double("memory_attempts"),
    _halve("halve p_store and t_store_s", "p_store", "t_store_s"),
    Lever("halve store_pauli", ("store_pauli",), sum, lambda errors: tuple(each / 2.0 for each in errors)),
    _halve_the_rest("halve storing failures", "store_success"),
    _halve("halve t_restart_s", "t_restart_s"),
    _halve("halve delay_s", "delay_s"),
    _halve_the_rest("halve the calibration's share (duty)", "duty"),
    _halve("halve p_dark", "p_dark"),
    Lever("lock the phase", ("phase_locked",), lambda locked: float(not locked), lambda _: True),
    Lever(
        "widen the range of alpha",
        ("alpha",),
        lambda ends: 1.0 / (1.0 + math.log(ends[1] / ends[0])),
        lambda ends: (max(ends[0] / 2.0, 1e-6), max(ends[1], min(2.0 * ends[1], 0.5))),
    ),
)
