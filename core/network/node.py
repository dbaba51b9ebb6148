"""A node's hardware, which all the links that end at it share."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, structs

from apcd.core.network.checked import Named, PositiveProbability, Probability, Seconds
from apcd.errors import InputError, suggestion
from apcd.protocol.wire.messages import NODE_TIMES

MemoryNoise = Literal["depolarizing", "dephasing"]
CoherenceTime = Annotated[float, Meta(ge=1e-15)]

NODE_METRICS = ("p1", "p2", "p_meas", "p_meas_0", "p_meas_1", "t1_s", "t2_s")
"""The keys that telemetry may change, beside the times that a node takes of itself."""

END_KEYS = (*NODE_METRICS, "memory_noise", "p_bsm", "t_1q_s", "t_2q_s", "t_meas_s")
"""The keys whose value at a node replaces that of every link end there."""


class Node(Named, frozen=True, kw_only=True):
    """A ``[[node]]`` table. None leaves a value to each link, or sets no limit."""

    table: ClassVar[str] = "node"
    t1_s: CoherenceTime | None = None
    t2_s: CoherenceTime | None = None
    memory_noise: MemoryNoise | None = None
    p1: Probability | None = None
    p2: Probability | None = None
    p_meas: Probability | None = None
    p_meas_0: Probability | None = None
    p_meas_1: Probability | None = None
    p_bsm: PositiveProbability | None = None
    t_1q_s: Seconds | None = None
    t_2q_s: Seconds | None = None
    t_meas_s: Seconds | None = None
    memory_qubits: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None
    """Over all its links. With 0 it measures each photon at once."""
    interfaces: Annotated[int, Meta(ge=1, le=1_000_000)] | None = None
    """How many links it can attempt at once."""
    memory_attempts: Annotated[float, Meta(ge=1e-3)] = math.inf
    """The number of its own attempts that dephase a held qubit by 1/e."""
    decay_exponent: Annotated[float, Meta(ge=0.25, le=4)] = 1.0
    p_store: Probability = 0.0
    t_store_s: Seconds = 0.0
    delay_s: Seconds = 0.0
    """The time beyond light's that a message takes to or from it. That of both its nodes is added."""
    store_pauli: tuple[Probability, Probability, Probability] = (0.0, 0.0, 0.0)
    """The chances that storing adds an X, a Y or a Z error, in the memory's own basis."""
    store_basis: Literal["z", "x"] = "z"
    """The pair's axis that storing lays along the memory's z."""
    store_success: PositiveProbability = 1.0
    t_restart_s: Seconds = 0.0
    """For so long it cannot attempt, after it has given a qubit up."""
    from_device: tuple[str, ...] = ()
    """The keys whose values are the device's own limits, which no model refuses."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if math.fsum(self.store_pauli) > 1.0:
            raise InputError("store_pauli has the chances of X, Y and Z errors, so its sum is at most 1")

    @property
    def can_swap(self) -> bool:
        return self.memory_qubits is None or self.memory_qubits >= 2

    def updated(self, values: Mapping[str, Any]) -> "Node":
        """A copy with new telemetry values."""
        check_node_keys(values)
        return Node(**{**structs.asdict(self), **values})


def check_node_keys(keys: Iterable[str]) -> None:
    known = (*NODE_METRICS, *NODE_TIMES)
    for key in keys:
        if key not in known:
            raise InputError(
                f"{key!r} is not one of a node's {', '.join(known)}{suggestion(str(key), known)}"
            )
