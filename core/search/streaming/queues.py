"""The two queues of a swap, as a birth-and-death chain between sources that slow as their qubits fill up.

Plain factors here and in ``flow`` were fitted to simulations of the plans that searches end at.
"""

import math
from typing import Annotated, NamedTuple

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import State
from apcd.core.kernels.records import Rows
from apcd.core.physics.lines import Line

TINY = 1e-99
"""Added to what may be zero and is divided by."""


class FlowEnd:
    qubits: int
    rounds: int
    is_inner: bool
    """Whether it is swapped within this step's group, and so does not wait for the step."""
    busy_s: float
    """The least qubit-seconds that a pair takes, of which ``idle_s`` are not spent on attempts."""
    idle_s: float
    early_s: float
    """A qubit's age when its pair is made. It knows of that ``news_s`` later."""
    news_s: float
    whole: float
    """The part of the qubits here that become pairs. The others learn that they do not after ``doubt_s``."""
    doubt_s: float
    held: float
    """The qubits that later steps hold, on average."""
    wait_s: float


class Flow:
    """A step, as a source of pairs."""

    line: Line
    place: int
    modes: int
    cutoff: float
    """In pairs of the slower side."""
    cutoff_s: float
    newest: bool
    is_joined: bool
    """To the group of the swap that takes it."""
    gate_s: float
    state: State
    success: float
    most_hz: float
    """If qubits were no limit."""
    free_hz: float
    """If its pairs were taken at once."""
    taken_hz: float
    variance: float
    """Of the count of its pairs, over their mean."""
    ends: Annotated[Rows[FlowEnd], 2]


class Limit(NamedTuple):
    """That one end's qubits set on a step's rate. ``knee`` is the loss where they just suffice on average."""

    spare: float
    rounds: int
    per_qubit: float
    knee: float


@inlined
def limit(flow: Flow, side: int, held: float, more_s: float) -> Limit:
    """If later steps hold so many qubits, and each pair takes one for ``more_s`` longer."""
    end = flow.ends[side]
    per_qubit = 1.0 / (flow.most_hz * (end.busy_s + more_s))
    knee = 0.45 * per_qubit * math.sqrt(flow.most_hz * (end.idle_s + more_s) * flow.variance)
    return Limit(end.qubits - held - end.rounds, end.rounds, per_qubit, min(knee + TINY, 0.25))


@inlined
def part(limit: Limit, held: float) -> float:
    """Of ``most_hz``, while so many more qubits are held. A round keeps a qubit for half of the time."""
    spare = limit.spare - held
    linear = (spare + 0.5 * limit.rounds * min(spare, 1.0)) * limit.per_qubit
    return max(
        min(linear, 1.0) - limit.knee * max(1.0 - abs(1.0 - linear) * (0.25 / limit.knee), 0.0) ** 2, 0.0
    )


@inlined
def whole(source: Flow, side: int) -> float:
    """A swap that does not wait for news also takes the qubits of chains that turn out to be lost."""
    return source.ends[side].whole if source.is_joined else 1.0


@inlined
def unknown_s(source: Flow, side: int) -> float:
    return 0.0 if source.is_joined else source.ends[side].news_s


_Offer = tuple[float, Limit, Limit, bool]


@inlined
def _offer(swap: Flow, source: Flow, side: int) -> _Offer:
    end, outer = swap.ends[side], not swap.ends[side].is_inner
    near = limit(source, 1 - side, 0.0, unknown_s(source, 1 - side) + swap.gate_s)
    far = limit(source, side, end.held, unknown_s(source, side) + outer * end.news_s)
    return source.most_hz / whole(source, 1 - side), near, far, outer


@inlined
def _offered_hz(offer: _Offer, waiting: float) -> float:
    """By a swap's input, while so many of its pairs wait there."""
    most_hz, near, far, outer = offer
    return most_hz * min(part(near, waiting), part(far, outer * waiting))


@inlined
def _queue(swap: Flow, offer: _Offer, side: int, other_hz: float, grain: float) -> tuple[float, float, float]:
    """The odds that pairs wait on this side, against none waiting; and with these, their count and inflow."""
    window, own_hz = other_hz * swap.cutoff_s / grain, _offered_hz(offer, 0.0)
    cut = 1.0 / math.expm1(window) if window < 40.0 else 0.0  # Pairs dropped for each that is swapped.
    odds, some, count, used, inflow, place = 1.0, TINY, 0.0, 0.0, 0.0, 1.0
    while own_hz > 0.0 and 3e-3 * some < odds < 1e100:
        odds *= own_hz / (other_hz * (1.0 + cut + 0.45 * swap.newest * (place * (1.0 / window) - cut)))
        if window < 40.0 + 2.0 * place:  # Rounding grows in this recurrence, so it is held within its bounds.
            most = (place + 1.0) * (1.0 / window)
            cut = min(max(cut * window / max(place - cut * window, TINY), most - 1.0), most)
        own_hz = _offered_hz(offer, place * grain)
        some, count, inflow = some + odds, count + odds * place, inflow + odds * own_hz
        used, place = used + odds * place / (1.0 + cut), place + 1.0
    end, fed_hz = swap.ends[side], inflow / some
    end.wait_s = grain * used / (other_hz * some)
    if swap.newest:  # It waits for a busy period of the queue, which the cut-off shortens.
        spread = (fed_hz + other_hz + 1.4 / swap.cutoff_s) ** 2 - 4.0 * fed_hz * other_hz
        end.wait_s = min(end.wait_s, 1.0 / math.sqrt(spread))
    return some, grain * count, inflow


@helper
def meet(swap: Flow, left: Flow, right: Flow, is_first: bool) -> tuple[float, float]:
    """The swaps a second, and the part of them that the left side waits for. It sets waits and intakes."""
    one, two = _offer(swap, left, 0), _offer(swap, right, 1)
    left_hz, right_hz = _offered_hz(one, 0.0) + TINY, _offered_hz(two, 0.0) + TINY
    if is_first:
        swap.cutoff_s = swap.cutoff / min(left_hz, right_hz)
    # Sources that are steadier than chance fill a queue in steps of less than a pair.
    grain = max(0.5 * (left.variance + right.variance), 0.25)
    a, a_count, a_in = _queue(swap, one, 0, right_hz, grain)
    b, b_count, b_in = _queue(swap, two, 1, left_hz, grain)
    total, swaps = 1.0 + a + b, a * right_hz + b * left_hz
    swap.ends[0].wait_s *= a * right_hz / swaps
    swap.ends[1].wait_s *= b * left_hz / swaps
    left.taken_hz, left.ends[1].held = ((1.0 + b) * left_hz + a_in) / total, a_count / total
    right.taken_hz, right.ends[0].held = ((1.0 + a) * right_hz + b_in) / total, b_count / total
    return swaps / total, a * right_hz / swaps
