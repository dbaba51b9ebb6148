"""A route's hardware as it must be for the model to agree with what was delivered.

The correction is made of causes, not of an offset: more raw error, worse gates, faster decay and slower
attempts. So it carries over to steps that were never run, and the planner needs to know nothing of it.
"""

import copy
import math
from collections.abc import Sequence
from typing import TypeVar

from msgspec import Struct, structs

from apcd.core.network.link import Link
from apcd.core.network.node import Node

Hardware = TypeVar("Hardware", Link, Node)

# Each parameter is the logarithm of a factor. Those of the route come first, with their prior deviations.
_RAW, _BIT_FLIPS, _PHASE_FLIPS, _GATES, _DECAY, _SLOWNESS = range(6)
_ROUTE_SDS = (0.25, 0.15, 0.25, 1.0, 1.0, 0.6)
# Then come the raw error and the slowness of each link, or on a long route of each run of links.
_PART_SDS = (0.25, 0.25)
_MOST_PARTS = 4

LARGEST = 7.0
"""No parameter goes further from 0."""

# An error that the config leaves out, or nearly, grows as if it were this large.
_LEAST_RAW_WEIGHT = 0.005
_LEAST_P2 = 0.003
_LEAST_DECAY_PER_RAW_PAIR = 0.002

_OTHER_NOISE = {"depolarizing": "dephasing", "dephasing": "depolarizing", None: "depolarizing"}


class Correction(Struct, frozen=True):
    parameters: tuple[float, ...]
    doubts: tuple[tuple[float, ...], ...] = ()
    """Independent steps from ``parameters``, of one standard deviation each."""
    other_memory_noise: bool = False
    """Memories dephase where the config has them depolarise, or the reverse."""


def prior_sds(links: int) -> list[float]:
    return [*_ROUTE_SDS, *_PART_SDS * (min(links, _MOST_PARTS) if links > 1 else 0)]


def corrected(links: Sequence[Link], parameters: Sequence[float], other_memory_noise: bool) -> list[Link]:
    """``links`` are the route's, in order."""
    parts = (len(parameters) - len(_ROUTE_SDS)) // len(_PART_SDS)
    gates, decay = math.exp(parameters[_GATES]), math.exp(parameters[_DECAY])
    result = []
    for index, link in enumerate(links):
        own = len(_ROUTE_SDS) + len(_PART_SDS) * (index * parts // len(links))
        raw, slowness = parameters[own : own + 2] if parts else (0.0, 0.0)
        raw += parameters[_RAW]
        factors = (raw + parameters[_BIT_FLIPS], raw, raw + parameters[_PHASE_FLIPS])
        errors = [
            _grown(w, math.exp(u), _LEAST_RAW_WEIGHT) for w, u in zip(link.state[1:], factors, strict=True)
        ]
        scale = min(1.0, 0.75 / (sum(errors) or 1.0)) if link.state[0] >= 0.25 else 0.0
        least_hz = _LEAST_DECAY_PER_RAW_PAIR / link.raw_pair_s
        new = _with_noise(link, gates, decay, least_hz, other_memory_noise)
        if scale:
            structs.force_setattr(new, "f0", None)
            structs.force_setattr(new, "bell", (1.0 - scale * sum(errors), *[scale * w for w in errors]))
        attempt_s = link.attempt_time_s * math.exp(slowness + parameters[_SLOWNESS])
        structs.force_setattr(new, "attempt_s", attempt_s)
        ends = tuple(
            end and _with_noise(end, gates, decay, least_hz, other_memory_noise) for end in link.ends
        )
        structs.force_setattr(new, "ends", ends)
        result.append(new)
    return result


def _with_noise(
    hardware: Hardware, gates: float, decay: float, least_hz: float, other_noise: bool
) -> Hardware:
    """A copy. It skips the checks, since a fit makes thousands and each value is kept in range here."""
    new = copy.copy(hardware)
    for key, least in (("p1", 0.0), ("p2", _LEAST_P2)):
        if (error := getattr(hardware, key)) is not None:
            structs.force_setattr(new, key, min(_grown(error, gates, least), max(error, 0.5)))
    if hardware.t2_s is not None:
        hz = _grown(1.0 / hardware.t2_s, decay, least_hz if math.isinf(hardware.t2_s) else 0.0)
        structs.force_setattr(new, "t2_s", 1.0 / hz if hz else math.inf)
    if other_noise and (hardware.memory_noise or isinstance(hardware, Link)):
        structs.force_setattr(new, "memory_noise", _OTHER_NOISE[hardware.memory_noise])
    if isinstance(new, Node):
        structs.force_setattr(new, "memory_attempts", new.memory_attempts / decay)
    return new


def _grown(value: float, factor: float, least: float) -> float:
    return max(value + max(value, least) * (factor - 1.0), 0.0)
