"""What is learnt about the hardware. Each variable is added to what the config or an instrument says.

They are chosen so that counts are nearly linear in them: a rate of decay, for one, and not a lifetime.
"""

import copy
import math
import zlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from msgspec import structs

from apcd.core.network.link import MAX_LOSS_DB, Link, misreads_with_mean
from apcd.core.network.node import Node
from apcd.core.network.topology import Network
from apcd.protocol.wire.messages import NODE_TIMES

Quantity = Literal["raw", "x", "y", "z", "heralds", "pace", "decay", "wear", "p2", "p_meas", "lack"]
"""A link has its raw error in the config's mix, each Pauli error besides, the logarithm of its chance of a
herald, and that of the ``pace`` of plans on it. A node has its ``decay`` per second, its ``wear`` per
attempt, and its errors. A request has the fidelity that it gets beyond what all those explain."""

ERRORS: tuple[Quantity, ...] = ("x", "y", "z")
OF_STATE: tuple[Quantity, ...] = ("raw", *ERRORS)
OF_RATE: tuple[Quantity, ...] = ("heralds", "pace")
OF_NODE: tuple[Quantity, ...] = ("decay", "wear", "p2", "p_meas")

READ_AS: dict[str, tuple[Quantity, ...]] = {
    "f0": OF_STATE,
    "loss_db": ("heralds",),
    **dict.fromkeys(("attempt_s", *NODE_TIMES), ("pace",)),
    **dict.fromkeys(("t1_s", "t2_s"), ("decay",)),
    "p2": ("p2",),
    **dict.fromkeys(("p_meas", "p_meas_0", "p_meas_1"), ("p_meas",)),
}
"""By telemetry key, what an instrument's reading speaks of."""

_DB_PER_NEPER = 10.0 / math.log(10.0)
_LEAST_DECAY_PER_RAW_PAIR = 0.002  # A memory that the config calls perfect is doubted by so much.


class Key(NamedTuple):
    quantity: Quantity
    owner: str


class Prior(NamedTuple):
    sd: float
    """How far a config is usually off."""
    jump: float
    """The usual size of a sudden change."""
    jumps_per_hour: float


LACK = Prior(0.002, 0.015, 0.1)


def prior(key: Key, link: Link) -> Prior:
    """``link`` is the key's own, or one at its node."""
    match key.quantity:
        case "raw":
            return Prior(0.015 + 0.15 * (1.0 - link.state[0]), 0.02, 0.3)
        case "x" | "y" | "z":
            return Prior(0.002 + 0.1 * (1.0 - link.state[0]), 0.015, 0.03)
        case "heralds":
            return Prior(0.7, 0.2, 0.5)
        case "pace":
            return Prior(0.3, 0.2, 0.5)
    value = node_value(key, link)
    least = {"decay": _LEAST_DECAY_PER_RAW_PAIR / link.raw_pair_s, "p2": 0.002, "p_meas": 0.001}
    # An error is off by about half, but nobody states a large one without having measured it.
    off = value if key.quantity in ("decay", "wear") else min(0.45 * value, 0.04 * math.sqrt(value))
    sd = math.hypot(off, least.get(key.quantity, 0.0))
    # Blaming the readout would pass bad pairs as good, so that takes more proof.
    return Prior(sd, sd / 2.0, 0.0003 if key.quantity == "p_meas" else 0.03)


def node_value(key: Key, link: Link) -> float:
    """At this link's end."""
    end, node = link.at(key.owner), link.node(key.owner)
    if key.quantity == "wear":
        return 1.0 / node.memory_attempts if node else 0.0
    return 1.0 / end.t2_s if key.quantity == "decay" else float(getattr(end, key.quantity))


def fidelity_keys(links: Iterable[Link]) -> dict[Key, Link]:
    """All that the fidelity of a plan on these links can depend on, each with a link that has it."""
    keys: dict[Key, Link] = {}
    for link in links:
        keys |= {Key(quantity, link.name): link for quantity in OF_STATE}
        of_nodes = (Key(quantity, node) for node in link.nodes for quantity in OF_NODE)
        keys |= {key: link for key in of_nodes if key.quantity != "wear" or node_value(key, link)}
    return keys


def links_of(key: Key, network: Network) -> list[Link]:
    """Those that hold the variable."""
    if key.quantity in OF_NODE:
        return list(network.neighbours.get(key.owner, {}).values())
    return [network.links[key.owner]] if key.quantity != "lack" and key.owner in network.links else []


def described(key: Key, network: Network) -> int | None:
    """A checksum of what the config says of it, which is stored. None if its link or node is gone."""
    if not (links := links_of(key, network)):
        return 0 if key.quantity == "lack" else None
    link, said = links[0], list[object]()
    if key.quantity in OF_NODE:
        said += sorted({node_value(key, one) for one in links})
    elif key.quantity in OF_STATE:
        said += [sorted(link.nodes), link.state, link.alpha is None]
    else:
        times = (link.attempt_time_s, link.duty) if key.quantity == "pace" else ()
        said += [sorted(link.nodes), link.total_loss_db, link.efficiency, *times]
    return zlib.crc32(repr(said).encode())


def error_mix(link: Link) -> list[float]:
    """The parts of its raw error that are X, Y and Z."""
    _, *errors = link.state
    return [error / sum(errors) if sum(errors) else 1.0 / 3.0 for error in errors]


def shifted(link: Link, offsets: Mapping[Key, float]) -> Link:
    """The link with these added, as far as hardware can be so. ``raw`` must be part of the three errors."""
    name, values = link.name, dict[str, Any]()
    if any(more := [offsets.get(Key(error, name), 0.0) for error in ERRORS]):
        errors = [max(weight + one, 0.0) for weight, one in zip(link.state[1:], more, strict=True)]
        errors = [error / max(sum(errors), 1.0) for error in errors]
        values |= {"f0": None, "bell": (max(1.0 - sum(errors), 0.0), *errors)}
    if heralds := offsets.get(Key("heralds", name)):
        db_per_neper = _DB_PER_NEPER * (2.0 if link.alpha else 1.0)  # Its station is in the middle.
        loss_db = link.total_loss_db - heralds * db_per_neper
        efficiency = min(link.efficiency * math.exp(max(-loss_db, 0.0) / db_per_neper), 1.0)
        values |= {"loss_db": min(max(loss_db, 0.0), MAX_LOSS_DB), "efficiency": efficiency}
    if pace := offsets.get(Key("pace", name)):
        values["duty"] = link.duty * math.exp(pace)  # It changes the rate alone, and no fidelity.
    ends = tuple(_shifted_end(link, node, offsets) for node in link.nodes)
    if ends[0] is not link.ends[0] or ends[1] is not link.ends[1]:
        values["ends"] = ends
    return link.unchecked(values) if values else link


def _shifted_end(link: Link, name: str, offsets: Mapping[Key, float]) -> Node | None:
    values = {}
    for quantity in OF_NODE:
        if more := offsets.get(key := Key(quantity, name)):
            value = max(node_value(key, link) + more, 0.0)
            if quantity in ("decay", "wear"):
                values["t2_s" if quantity == "decay" else "memory_attempts"] = (
                    1.0 / value if value else math.inf
                )
            else:
                values[quantity] = min(value, 0.5)
    if "p_meas" in values:
        values |= misreads_with_mean(link.at(name), values["p_meas"])
    if not values:
        return link.node(name)
    node = copy.copy(link.node(name) or _plain_node(name))
    for field, value in values.items():  # The checks would take most of the time of finding slopes.
        structs.force_setattr(node, field, value)
    return node


@lru_cache(maxsize=4096)
def _plain_node(name: str) -> Node:
    return Node(name=name)
