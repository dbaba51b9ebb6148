"""All that was reported of one route, and whether it shows that the model is wrong."""

import math

from msgspec import Struct, structs

from apcd.core.engine.feedback.correction import Correction
from apcd.core.engine.feedback.tally import Tally
from apcd.protocol.plans.steps import Step, has_cutoffs

_MOST_TALLIES = 6
# Old reports fade as new ones come, so that the fidelity is never taken as known more closely than this.
_FINEST_SD = 0.001
_LEAST_FADING, _MOST_FADING = 0.99, 0.5

# Page's test, in standard deviations. One wild report cannot raise the alarm, and two in a row do.
_WILD = 4.0
_ALLOWANCE = 1.0
_ALARM = 5.5
_RATE_HAS_RISEN = 2  # Its place among the alarms.

_MODEL_SD = 0.0007
_PROOF = 3.5
_PROOF_OF_A_MISS = 2.0
_PAIRS_MISSED = 7.0  # Chance alone withholds them one time in a thousand.


class RouteRecord(Struct, frozen=True):
    """This is also its stored form."""

    nodes: tuple[str, ...]
    described: int
    """A checksum of the route's config. Reports were compared with that, so they do not outlast an edit."""
    tallies: tuple[Tally, ...] = ()
    """The steps that were reported last come last."""
    alarms: tuple[float, ...] = (0.0,) * 4
    """The evidence that the fidelity, or the rate, has risen or fallen."""
    correction: Correction | None = None
    delivering: tuple[Step, ...] = ()
    """The steps that delivered a pair last."""
    cutoffs_fail: bool = False
    """Cut-offs let no pair through, as when they are shorter than the nodes take to act."""

    @property
    def confirmed(self) -> tuple[Tally, ...]:
        """A first report of new steps waits for a second, since there is nothing to check it against."""
        tallies = self.tallies[:-1] if self.tallies and self.tallies[-1].reports == 1 else self.tallies
        return tuple(tally for tally in tallies if not self._may_be_cut_off(tally))

    def _may_be_cut_off(self, tally: Tally) -> bool:
        """No correction explains that. One for slower links would only call for more cut-offs."""
        return not tally.pairs and has_cutoffs(tally.steps) and tally.steps != self.delivering

    def tally_of(self, steps: tuple[Step, ...]) -> Tally | None:
        return next((tally for tally in self.tallies if tally.steps == steps), None)

    def with_report(self, new: Tally, promised_hz: float) -> "RouteRecord":
        """``promised_hz`` is the corrected prediction for its steps. It matters only if no pair came."""
        record = self._with_tally(new)
        if new.pairs:
            fail = record.cutoffs_fail and not has_cutoffs(new.steps)
            return structs.replace(record, delivering=new.steps, cutoffs_fail=fail)
        own = record.tally_of(new.steps)
        if (
            own
            and own.reports > 1
            and self._may_be_cut_off(own)
            and promised_hz * own.seconds > _PAIRS_MISSED
        ):
            return structs.replace(record, cutoffs_fail=True)
        return record

    def _with_tally(self, new: Tally) -> "RouteRecord":
        own = self.tally_of(new.steps)
        others = [tally for tally in self.tallies if tally is not own]
        surprises = _surprises(new, own) if own else (0.0, 0.0)
        signed = [min(max(sign * one, -_WILD), _WILD) for one in surprises for sign in (1.0, -1.0)]
        alarms = tuple(max(old + one - _ALLOWANCE, 0.0) for old, one in zip(self.alarms, signed, strict=True))
        is_wild = max(signed) == _WILD
        if own and own.reports == 1:
            own, alarms = None if is_wild else own, self.alarms
        elif max(alarms) > _ALARM:  # The hardware has changed.
            fail = self.cutoffs_fail and alarms[_RATE_HAS_RISEN] <= _ALARM
            return structs.replace(self, tallies=(new,), alarms=(0.0,) * len(alarms), cutoffs_fail=fail)
        elif is_wild:
            return structs.replace(self, alarms=alarms)
        kept = min(max(math.exp(-(_FINEST_SD**2) / new.excess_fidelity()[1]), _MOST_FADING), _LEAST_FADING)
        tallies = (*[tally.faded(kept) for tally in others], own.faded(kept).plus(new) if own else new)
        return structs.replace(self, tallies=tallies[-_MOST_TALLIES:], alarms=alarms)

    def faded(self, kept: float) -> "RouteRecord":
        return structs.replace(self, tallies=tuple(tally.faded(kept) for tally in self.tallies))

    def refutes_the_model(self, margin: float) -> bool:
        """``margin`` is how far above its target the model puts the last steps. A miss needs less proof."""
        if not (tallies := self.confirmed):
            return False
        fidelity, variance = _pooled([tally.excess_fidelity() for tally in tallies])
        sigmas = fidelity / math.sqrt(variance + _MODEL_SD**2)
        log_rate, variance = tallies[-1].excess_log_rate()
        return max(abs(sigmas), abs(log_rate) / math.sqrt(variance)) > _PROOF or (
            sigmas < -_PROOF_OF_A_MISS and fidelity < -margin
        )


def _surprises(new: Tally, old: Tally) -> tuple[float, float]:
    """By how many standard deviations the fidelity and the rate differ, over the bases that both have."""
    these, those = new.excess_errors(), old.excess_errors()
    shared = these.keys() & those.keys()
    errors = sum(these[basis][0] - those[basis][0] for basis in shared)
    variance = sum(these[basis][1] + those[basis][1] + (2.0 * _MODEL_SD) ** 2 for basis in shared)
    return -errors / math.sqrt(variance or 1.0), new.rate_surprise(old)


def _pooled(estimates: list[tuple[float, float]]) -> tuple[float, float]:
    precision = sum(1.0 / variance for _, variance in estimates)
    if not precision:
        return 0.0, math.inf
    return sum(value / variance for value, variance in estimates) / precision, 1.0 / precision
