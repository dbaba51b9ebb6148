"""When one link was counted, and whether its heralds have stopped."""

import math

from msgspec import Struct

_HERALDS_MISSED = 20.0  # Chance alone never withholds so many, even from a link at half its believed rate.
_LEAST_STALL_S = 6.0  # A device may pause for a few seconds to calibrate.
_GAPS_OF_SILENCE, _LEAST_SILENCE_S = 3.0, 10.0
_FIRST_GAP_S = 100.0  # Until two counts have come, they may be an instrument's rare ones.
_FADE_S, _MOST_DOUBLINGS = 20.0, 6


class Watch(Struct):
    """This is also its stored form, with the times on the wall clock."""

    upset_at: float
    """When it was first counted, or last found to have changed."""
    heard_at: float = -math.inf
    """When a count last told of its pairs."""
    gap_s: float = _FIRST_GAP_S
    missed: float = 0.0
    """The heralds that were expected of the attempts since the last one."""
    stalled_s: float = 0.0
    """How long probes have worked at it since then. A device may make no attempt at all."""
    is_dark: bool = False
    faded_at: float = -math.inf
    relapses: int = 0
    """How often it was taken up again because its values had faded, without then staying in use."""
    was_dark: bool = False
    """Plans may try it again, but nothing has shown that it works."""

    def heard(self, now: float) -> None:
        self.was_dark = False
        if self.faded_at > self.heard_at:
            self.relapses = min(self.relapses + 1, _MOST_DOUBLINGS)
        elif now - self.faded_at > _GAPS_OF_SILENCE * self.fade_s:
            self.relapses = 0
        # Reports that come together, and a silence that was given up on, say nothing of the usual gap.
        if self.faded_at <= self.heard_at and 1.0 < now - self.heard_at < math.inf:
            self.gap_s = now - self.heard_at
        self.heard_at = now

    def looks_dark(self, raw_pair_s: float) -> bool:
        stalls = self.stalled_s > max(_LEAST_STALL_S, _HERALDS_MISSED * raw_pair_s)
        return stalls or self.missed > _HERALDS_MISSED

    @property
    def silent_from(self) -> float:
        return max(self.heard_at, self.upset_at) + max(_GAPS_OF_SILENCE * self.gap_s, _LEAST_SILENCE_S)

    @property
    def fade_s(self) -> float:
        """A link that keeps turning out as bad as before is tried ever less often."""
        return _FADE_S * 2.0**self.relapses
