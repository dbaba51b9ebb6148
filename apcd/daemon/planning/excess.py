"""Telemetry beyond the rate limit."""

import time
from collections.abc import Callable
from operator import add
from typing import Any

from msgspec import structs

from apcd.protocol.wire.measuring import Counts, Probed
from apcd.protocol.wire.messages import Telemetry

_MOST_KINDS = 64  # For each link. A sender chooses its alphas and probes, so there is no other bound.


def source(message: Telemetry) -> str:
    """A key for its link or node. No link's name has a slash."""
    return message.link or f"node/{message.node}"


class Excess:
    """Keeps each link's newest values and the sums of its counts, so that the limit costs neither."""

    def __init__(self) -> None:
        self.by_link: dict[str, dict[tuple[object, ...], Telemetry]] = {}

    def keep(self, message: Telemetry) -> bool:
        """Says whether it met an earlier sample of its kind, so that only one of them goes on."""
        # One without a usable stamp dates from now, so an old stamped one must not take its place.
        is_stamped = message.ts is not None and message.ts <= time.time()
        job = (message.probe.steps, message.probe.hold_s) if message.probe else None
        held = self.by_link.setdefault(source(message), {})
        earlier = held.get(kind := (is_stamped, message.alpha, job, *message.values))
        if earlier is None and len(held) >= _MOST_KINDS:
            del held[next(iter(held))]
        if not (earlier and is_stamped and (message.ts or 0.0) <= (earlier.ts or 0.0)):
            held.pop(kind, None)
            held[kind] = _with_counts_of(earlier, message) if earlier else message
        return earlier is not None or len(held) >= _MOST_KINDS

    def take(self, link: str) -> list[Telemetry]:
        """In the order in which they came."""
        return list(self.by_link.pop(link, {}).values())


def _with_counts_of(earlier: Telemetry, later: Telemetry) -> Telemetry:
    sums: dict[str, Callable[[Any, Any], Any]]
    sums = {"attempts": add, "heralds": add, "counts": _added, "probe": _both_probes}
    old, new = earlier.values, later.values
    return structs.replace(later, **{key: sums[key](old[key], new[key]) for key in sums.keys() & new.keys()})


def _added(one: Counts, other: Counts) -> Counts:
    both = one.keys() & other.keys()
    return one | other | {key: (one[key][0] + other[key][0], one[key][1] + other[key][1]) for key in both}


def _both_probes(one: Probed, other: Probed) -> Probed:
    """They have the same steps, of which one at most is a round."""
    rounds = one.rounds + other.rounds
    passed, tried = sum(each.passed for each in rounds), sum(each.tried for each in rounds)
    return structs.replace(
        other,
        seconds=one.seconds + other.seconds,
        pairs=one.pairs + other.pairs,
        counts=_added(one.counts, other.counts),
        rounds=tuple(structs.replace(each, passed=passed, tried=tried) for each in rounds[-1:]),
    )
