"""What one list of steps has delivered, added up for people to read. No plan is made from it."""

import math

from msgspec import Struct

from apcd.core.belief.counts import BASES, counted_errors
from apcd.core.belief.evidence import Report
from apcd.protocol.plans.plan import Arm
from apcd.protocol.wire.replies import Measured

Z_95 = 1.96


class Tally(Struct):
    """The lists are by basis, and ``wrong`` is corrected for readout. This is also its stored form."""

    arms: tuple[Arm, ...]
    reports: int = 0
    seconds: float = 0.0
    pairs: int = 0
    tested: list[float] = []
    wrong: list[float] = []
    last_pairs: int = 0
    """Those of the last report, whose tests may come in the next."""
    overdue: float = 0.0
    """The pairs that were predicted since the last one came."""

    def add(self, report: Report, expected_pairs: float, contrast: float) -> None:
        self.reports += 1
        self.seconds += report.seconds
        self.pairs += report.pairs
        self.last_pairs, self.overdue = report.pairs, 0.0 if report.pairs else self.overdue + expected_pairs
        self.tested, self.wrong = self.tested or [0.0] * len(BASES), self.wrong or [0.0] * len(BASES)
        errors = counted_errors(report.counts, contrast)
        for place, basis in enumerate(BASES):
            if basis in errors:
                self.tested[place] += report.counts[basis][1]
                self.wrong[place] += report.counts[basis][1] * errors[basis].value

    def measured(self, same_steps: bool) -> Measured:
        fidelity = interval = None
        if all(self.tested):
            both = list(zip(self.wrong, self.tested, strict=True))
            likely = [(min((max(wrong, 0.0) + 0.5) / (total + 1.0), 0.5), total) for wrong, total in both]
            value = 1.0 - sum(wrong / total for wrong, total in both) / 2.0
            sd = math.sqrt(sum(chance * (1.0 - chance) / total for chance, total in likely)) / 2.0
            fidelity, interval = min(max(value, 0.0), 1.0), interval_around(value, sd)
        rate_hz = self.pairs / self.seconds
        return Measured(
            reports=self.reports,
            same_steps=same_steps,
            fidelity=fidelity,
            fidelity_interval=interval,
            rate_hz=rate_hz,
            rate_interval_hz=interval_around(rate_hz, math.sqrt(self.pairs + 1.0) / self.seconds, math.inf),
        )


def interval_around(value: float, sd: float, most: float = 1.0) -> tuple[float, float]:
    """Of 95%."""
    return min(max(value - Z_95 * sd, 0.0), most), min(max(value + Z_95 * sd, 0.0), most)
