"""Each pair's expected state, from the waits that its qubits and its ancestors' really had.

Both ends of a pair keep its state as of its last herald, swap or round, and when each qubit began to wait.
The node that uses a qubit up knows how long it waited, and its result says what that did. Times cross the
wire only as differences, so neither clocks that disagree nor late messages matter.

None stands for what is not known, as behind a node that says nothing of this, and it spreads.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import (
    NO_TURN,
    TWIRL,
    Circuit,
    RoundNoise,
    accepted,
    checked,
    in_memory,
    out_of_step,
    selected,
)
from apcd.protocol.plans.maps import Bell
from apcd.protocol.plans.noise import EndNoise, LinkNoise
from apcd.protocol.runtime.messages import Joined, Worn


@dataclass(slots=True)
class History:
    """As one end knows it, on that end's clock."""

    state: Bell
    end: EndNoise
    since: float
    far_since: float
    born: float
    """When the oldest raw pair that went into it was heralded."""
    stored: bool = False
    """Whether this end's qubit was stored after ``since``."""
    attempts: float = 0.0
    """That this node has made after ``since``."""
    ages_s: tuple[float, float] = (0.0, 0.0)
    """Of this end's qubit at ``since``, and of the other at ``far_since``."""
    borne: float = 0.0
    """The attempts that this end's qubit bore before ``since``."""
    in_phase: tuple[Bell, float] | None = None
    """A single-click pair's state and bias, as EPL sees them."""
    spent: Sequence["History"] = ()
    """The other inputs, while a round waits for the other end's result."""
    far_end: EndNoise | None = None
    scale: float = 1.0
    """This and ``far_end`` are set at delivery."""

    @classmethod
    def raw(cls, link: LinkNoise, node: str, alpha: float | None, now: float) -> Self:
        history = cls(link.state, link.ends[node], now, now, now)
        if alpha:
            state, _, bias = maps.single_click(link.state, alpha, link.transmission, link.p_dark)
            history.state, history.in_phase = maps.decohere(state, 1.0, link.phase_locked), (state, bias)
        return history

    def fidelity(self, now: float) -> float | None:
        """The far qubit is taken to be held still, and to have been stored and disturbed as this one was."""
        if self.far_end is None:
            return None
        own, far = self._errors(self.end, now), self._errors(self.far_end, now, is_far=True)
        fidelity = maps.swap(self.state, maps.swap(own, far))[0]
        return min(max(0.25 + self.scale * (fidelity - 0.25), 0.0), 1.0)

    def _errors(self, end: EndNoise, until: float, *, is_far: bool = False) -> Bell:
        """The chances of the Pauli errors that one qubit's wait adds."""
        age_s, wait_s = self.ages_s[is_far], max(until - (self.far_since if is_far else self.since), 0.0)
        clocks = (end.phase_hz, age_s, wait_s), (end.decay_per_attempt, self.borne, self.attempts)
        kept, power = end.store_kept if self.stored else 1.0, end.decay_exponent
        timed, worn = ((rate * (old + more)) ** power - (rate * old) ** power for rate, old, more in clocks)
        relaxed = end.relax_hz * wait_s
        parity = kept * math.exp(-relaxed - (end.parity_hz and timed * end.parity_hz / end.phase_hz))
        turns, errors = (end.store_turns, end.store_errors) if self.stored else (False, maps.PERFECT)
        return in_memory(
            maps.PERFECT, parity, kept * math.exp(-timed - worn - relaxed / 2), (turns, turns), errors
        )

    def after_swap(self, news: object, *, is_left: bool) -> "History | None":
        """Of the longer pair that this qubit is now an end of."""
        if not isinstance(news, Joined):
            return None
        own, far = (news.left_s, news.right_s) if is_left else (news.right_s, news.left_s)
        shift, ages_s = self.since - own, (self.ages_s[0], news.ages_s[is_left])
        times = self.since, far + shift, news.born_s + shift
        return History(news.state, self.end, *times, self.stored, self.attempts, ages_s, self.borne)

    def enter_round(self, spent: Sequence["History | None"], began: float, now: float) -> Worn | None:
        """This end's part of a round."""
        end, self.spent = self.end, [each for each in spent if each]
        if len(self.spent) < len(spent):
            return None
        at = _acted(began, now, len(spent) * end.round_s)
        errors = tuple(each._errors(end, at) for each in (self, *self.spent))
        self.borne, self.attempts = self.borne + self.attempts, 0.0
        return Worn(errors, end.turn_kept, end.cnot_kept, end.p_meas, abs(end.skew), at - self.since)

    def after_round(self, circuit: Circuit, own: object, far: object) -> "History | None":
        """Of the pair that passed, from what the two ends said."""
        if not (isinstance(own, Worn) and isinstance(far, Worn) and len(own.errors) == len(far.errors)):
            return None
        other, *checks = self.spent
        keep, sacrifice, biases, turn = self.state, other.state, 0.0, circuit.gates.turn
        if circuit.raw_only and self.in_phase and other.in_phase:
            (keep, one), (sacrifice, two) = self.in_phase, other.in_phase
            unflipped = maps.parity(own.errors[0]), maps.parity(far.errors[0])
            biases = one * two * sum(unflipped) / 2
            keep = keep if keep == self.state else out_of_step(keep, *unflipped)
        errors = list(map(maps.swap, own.errors, far.errors))
        keep, sacrifice = maps.swap(keep, errors[0]), maps.swap(sacrifice, errors[1])
        turns = 1.0 if turn == NO_TURN else own.turn_kept * far.turn_kept
        noise = RoundNoise(turns, own.cnot_kept * far.cnot_kept, own.p_meas, far.p_meas, own.skew, far.skew)
        if checks:
            check = maps.swap(checks[0].state, errors[2])
            state, _ = maps.normalised(selected(keep, *checked(sacrifice, check, turn, noise), turn, noise))
        else:
            state, _ = maps.normalised(accepted(keep, sacrifice, circuit.gates, noise, biases))
        state = maps.depolarize(state, turns) if turn == TWIRL else state
        born = min(each.born for each in (self, *self.spent))
        since, far_since = self.since + own.waited_s, self.far_since + far.waited_s
        ages_s = self.ages_s[0] + max(own.waited_s, 0.0), self.ages_s[1] + max(far.waited_s, 0.0)
        return History(state, self.end, since, far_since, born, False, self.attempts, ages_s, self.borne)


def _acted(began: float, now: float, usual_s: float) -> float:
    """A call that took longer than its gates do has kept its qubits waiting, as for a calibration."""
    return max(began, now - usual_s)


def swap_errors(left: History | None, right: History | None, began: float, now: float) -> Bell | None:
    """What a swapping node's two waits and its gates add."""
    if left is None or right is None:
        return None
    a, b = left.end, right.end
    at, gates = _acted(began, now, max(a.swap_s, b.swap_s)), min(a.swap_kept, b.swap_kept)
    errors = maps.depolarize(maps.swap(left._errors(a, at), right._errors(b, at)), gates)
    return maps.misread(errors, max(a.p_meas, b.p_meas))


def joined(left: History | None, right: History | None, errors: Bell | None) -> Joined | None:
    if left is None or right is None or errors is None:
        return None
    state = maps.swap(maps.swap(left.state, right.state), errors)
    ages_s = left.ages_s[1], right.ages_s[1]
    return Joined(state, left.far_since, right.far_since, min(left.born, right.born), ages_s)
