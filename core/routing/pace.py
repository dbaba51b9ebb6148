"""What a plan delivers in a run that begins with nothing, and whose unfinished work is lost."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Turns

_USUAL_SPREAD = 0.6  # Of the time to a delivery, where no model gives it: that of the last of a few links.
_SETTLED_PAIRS = 8  # After so many, a run has forgotten how it began.


class Pace(NamedTuple):
    rate_hz: float
    variance: float
    """Of the time to a delivery, over its squared mean."""
    start_s: float
    """Until all nodes have heard that a run begins."""
    buffered: float
    """The pairs that a stream is behind for having to fill its buffers."""

    @classmethod
    def of(cls, plan: AnyPlan, links: Mapping[str, Link]) -> "Pace":
        predicted, own, buffered = plan.predicted, [links[name] for name in plan.links if name in links], 0.0
        sd_s, mean_s = getattr(predicted, "makespan_sd_s", None), predicted.makespan_s
        spread = sd_s / mean_s if sd_s is not None and mean_s else _USUAL_SPREAD
        if plan.streams and len(own) > 1:
            # Two equal links lose a quarter of a buffer. Pairs of a slower one seldom wait, and are not lost.
            *others, slowest_s = sorted(link.raw_pair_s / link.modes for link in own)
            qubits = max(plan.arms[0].tree.link_needs.values())
            rivals = sum((one / slowest_s) ** qubits for one in others)
            buffered = (
                qubits / 4.0 * min(rivals, rivals ** (1 / 3)) * len(own) / max(predicted.raw_pairs, 1.0)
            )
        light_s = sum(link.length_km for link in own) / FIBRE_KM_PER_S / (len(plan.arms) or 1)
        delay_s = max((end.delay_s for link in own for end in link.ends if end), default=0.0)
        return cls(predicted.rate_hz, min(max(spread**2, 1e-6), 1.0), 2.0 * light_s + 4.0 * delay_s, buffered)

    def working_s(self, seconds: float) -> float:
        """What a run of this length is worth at the full rate."""
        pairs = max(seconds - self.start_s, 0.0) * self.rate_hz
        if self.buffered:  # Two links' counts drift apart as the square root, until a buffer is full.
            pairs = max(pairs - self.buffered * math.tanh(0.5 * math.sqrt(pairs) / self.buffered), 0.0)
        if pairs > _SETTLED_PAIRS:
            return (pairs - (1.0 - self.variance) / 2.0) / self.rate_hz
        # The chance that each pair is in time, if waits are gamma-distributed, by Wilson and Hilferty.
        terms = (
            ((pairs / n) ** (1 / 3) - 1.0, self.variance / (9 * n)) for n in range(1, 3 * _SETTLED_PAIRS)
        )
        made = sum(math.erfc(-(error + own) / math.sqrt(2.0 * own)) / 2.0 for error, own in terms)
        return min(made / self.rate_hz, seconds) if self.rate_hz else seconds

    def share(self, turns: Turns) -> float:
        """The part of its rate that it keeps in these turns."""
        return sum(self.working_s(end - start) for start, end in turns.slots) / turns.cycle_s
