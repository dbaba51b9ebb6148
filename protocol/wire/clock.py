"""How a node tells when it is a path's turn, without trusting any other clock."""

import math

from apcd.protocol.plans.plan import Turns

_DRIFT = 1e-4
"""How far the rates of two clocks may differ."""


class DaemonClock:
    """What a node knows of the daemon's clock. All arguments and results are on the node's monotonic one.

    A new one takes the two clocks to agree, as they do on a virtual clock.
    """

    def __init__(self) -> None:
        self.is_cautious = True
        """Whether a turn leaves out what is uncertain at each end. If not, it follows the best guess."""
        self._least_lead = self._most_lead = 0.0
        self._read_at: float | None = None

    def read(self, clock_s: float, sent: float, received: float) -> None:
        """The daemon's clock showed ``clock_s`` at some time between ``sent`` and ``received``."""
        least, most = clock_s - received, clock_s - sent
        if self._read_at is not None:
            # Earlier readings still count, so one slow reply costs nothing.
            drift = _DRIFT * (received - self._read_at)
            both = max(least, self._least_lead - drift), min(most, self._most_lead + drift)
            least, most = both if both[0] <= both[1] else (least, most)
        self._least_lead, self._most_lead, self._read_at = least, most, received

    @property
    def margin_s(self) -> float:
        """What each turn loses."""
        return self._most_lead - self._least_lead if self.is_cautious else 0.0

    def turn(self, turns: Turns | None, now: float) -> tuple[float, float]:
        """The start and end of the present turn, or else of the next."""
        if turns is None:
            return -math.inf, math.inf
        guess, doubt = (self._least_lead + self._most_lead) / 2, self.margin_s / 2
        cycle = math.floor((now + guess + doubt) / turns.cycle_s)
        for count in (cycle, cycle + 1):
            for start_s, end_s in turns.slots:
                start = count * turns.cycle_s + start_s - (guess - doubt)
                end = count * turns.cycle_s + end_s - (guess + doubt)
                if end > max(start, now):
                    return start, end
        return math.inf, math.inf
