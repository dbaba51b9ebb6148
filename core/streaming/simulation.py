"""A streaming plan, executed event by event by the rules in the manual. The same seed gives the same run.

A *pair* is a record, and *half* ``2 × pair + side`` is its qubit at the left (0) or right (1) node. Swaps
that do not wait for each other form a *group*. Each pair that enters one carries one message in each
direction, which says whether the chain behind it is whole. An end of the group that hears so has a new pair.

Noise on one qubit commutes with all that is done to others, so a pair's record only sums up its exposure.

Each event is caused by the one that was being handled when it was scheduled. Following these causes back from
the last event gives the critical path, and so how the rate depends on each link.
"""

import math

import numpy as np

from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import FAR, Indices, Table
from apcd.core.physics.jit import helper, inlined, kernel
from apcd.core.physics.maps import GENERATE, SWAP
from apcd.core.physics.operations import Operation, apply, light_s, operation, raw_pair
from apcd.core.physics.primitives import get, mixed, put
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START
from apcd.core.streaming.events import critical_path, next_event, schedule
from apcd.core.streaming.stages import AT_END, DELIVERED, MAX_QUBITS, MODES, NEWEST, QUBITS, TAKER
from apcd.core.streaming.work import DELIVERIES, FREE_PAIR, LOGGED, NEW_PAIR, PENDING, ROOM, SCHEDULED, Work

# Events. The first is about a link, _EXPIRE is about a queue, and the others are about a half.
HERALD, SWAPPED, RELEASE, PURIFIED, SPOILT, _WHOLE, _LOST, _EXPIRE = range(8)

# A pair's numbers are its Bell weights, then these. Columns that come in twos are for its halves.
_PARITY, _PHASE, _SINCE, _WAITS_FROM = 4, 5, 6, 8
_STEP, _HOLDS, _OUTPUT, _STATUS, _NEWS, _FAR_PAIR, _JOINED = 0, 1, 2, 3, 5, 7, 9
_UNKNOWN, _WAITING, _SWAPPING, _PASSING, _DROPPED = range(5)
_HOLDS_AT_FIRST = 2
_SPARE = 8 * MAX_QUBITS

# A step's numbers: its operation, then its sums since the warm-up. AGED_S is two columns.
GATE_S, _SUCCESS, _KEPT, _NOISE, LIGHT_S, _PER_MISS = 0, 1, 2, 3, 7, 8
MADE, AGED_S, USED = 9, 10, 12
# A step's counts. A link's are in the row that has its position.
_DRAWS, _GENERATOR, _ATTEMPTING, _BUSY, _QUEUED, _TIMED = 0, 1, 2, 3, 5, 7


@inlined
def _uniform(w: Work, step: int) -> float:
    """Each step has numbers of its own, so that two similar plans have similar luck."""
    w.step_indices[step, _DRAWS] += 1
    return ((mixed(w.step_indices[step, _DRAWS], 0x2545F4914F6CDD1D) & 0xFFFFFFFFFFFFF) + 0.5) / 2.0**52


@inlined
def _new_pair(w: Work, step: int) -> int:
    pair: int = w.counts[FREE_PAIR]
    if pair >= 0:
        w.counts[FREE_PAIR] = w.indices[pair, _OUTPUT]
    else:
        pair = w.counts[NEW_PAIR]
        w.counts[NEW_PAIR] += 1
    w.indices[pair, _STEP], w.indices[pair, _HOLDS], w.indices[pair, _OUTPUT] = step, _HOLDS_AT_FIRST, -1
    for side in range(2):
        w.indices[pair, _STATUS + side], w.indices[pair, _NEWS + side] = _UNKNOWN, 0
    w.numbers[pair, _PARITY], w.numbers[pair, _PHASE] = 0.0, 0.0
    return pair


@inlined
def _let_go(w: Work, pair: int) -> None:
    w.indices[pair, _HOLDS] -= 1
    if w.indices[pair, _HOLDS] == 0:
        w.indices[pair, _OUTPUT], w.counts[FREE_PAIR] = w.counts[FREE_PAIR], pair


@inlined
def _link(w: Work, step: int, side: int) -> int:
    link: int = w.code[step, END] - 1 if side else w.code[step, START]
    return link


@inlined
def _use(w: Work, half: int, now: float) -> None:
    """Its wait ends here."""
    pair, side = half >> 1, half & 1
    step, seconds = w.indices[pair, _STEP], now - w.numbers[pair, _SINCE + side]
    link = _link(w, step, side)
    w.numbers[pair, _PARITY] += seconds * w.table[link, hw.PARITY_HZ + side * FAR]
    w.numbers[pair, _PHASE] += seconds * w.table[link, hw.PHASE_HZ + side * FAR]
    w.step_numbers[step, AGED_S + side] += seconds
    w.step_numbers[step, USED + side] += 1.0


@inlined
def _aged(w: Work, pair: int) -> Bell:
    parity, phase = w.numbers[pair, _PARITY], w.numbers[pair, _PHASE]
    kept = math.exp(-phase)
    return maps.decohere(get(w.numbers, pair), kept if parity == phase else math.exp(-parity), kept)


@helper
def _apply(w: Work, step: int, first: Bell, second: Bell) -> tuple[Bell, float]:
    row, memory = w.step_numbers[step], (0.0, 0.0, 1.0, 0.0)
    noise, unused = (row[_NOISE], row[_NOISE + 1], row[_NOISE + 2], row[_NOISE + 3]), (1.0, 1.0)
    memories, kept = (memory, memory), (row[_KEPT], row[_KEPT])
    op = Operation(w.code[step, KIND], 0.0, 0.0, 1.0, kept, noise, memories, memories, 0.0, unused, unused)
    return apply(op, first, second, unused, 0.0)


@inlined
def _chain(w: Work, pair: int) -> Bell:
    """The state between a group's left end and this pair's right node."""
    step = w.indices[pair, _STEP]
    if w.code[step, AT_END]:
        return _aged(w, pair)
    return _apply(w, w.code[step, TAKER], get(w.behind, pair), _aged(w, pair))[0]


@inlined
def _made(w: Work, pair: int, state: Bell) -> None:
    put(w.numbers, pair, state)
    w.step_numbers[w.indices[pair, _STEP], MADE] += 1.0


@helper
def _attempt(w: Work, link: int, now: float) -> None:
    """Start every mode for which both ends have a free qubit."""
    row = w.step_indices[link]
    step = row[_GENERATOR]
    free = min(w.code[step, QUBITS] - row[_BUSY], w.code[step, QUBITS + 1] - row[_BUSY + 1])
    while row[_ATTEMPTING] < min(free, w.code[step, MODES]):
        row[_ATTEMPTING] += 1
        attempts = 1.0 + np.floor(math.log(_uniform(w, step)) * w.step_numbers[step, _PER_MISS])
        schedule(w, now, now + attempts * w.table[link, hw.ATTEMPT_S], HERALD, link, link)


@inlined
def _free(w: Work, step: int, side: int, now: float) -> None:
    link = _link(w, step, side)
    w.step_indices[link, _BUSY + side] -= 1
    _attempt(w, link, now)


@inlined
def _send(w: Work, half: int, news: int, far_pair: int, now: float) -> None:
    """To the node that has the other half. The message keeps the record until it is there."""
    pair = half >> 1
    step = w.indices[pair, _STEP]
    w.indices[pair, _HOLDS] += 1
    w.indices[pair, _FAR_PAIR + 1 - (half & 1)] = far_pair
    schedule(w, now, now + w.step_numbers[step, LIGHT_S], news, half ^ 1, step)


@inlined
def _remove(w: Work, step: int, side: int, place: int) -> int:
    queue = w.queues[step, side]
    half: int = queue[place]
    w.step_indices[step, _QUEUED + side] -= 1
    for i in range(place, w.step_indices[step, _QUEUED + side]):
        queue[i] = queue[i + 1]
    return half


@inlined
def _add(w: Work, step: int, side: int, half: int) -> None:
    w.queues[step, side, w.step_indices[step, _QUEUED + side]] = half
    w.step_indices[step, _QUEUED + side] += 1


@helper
def _drop(w: Work, half: int, now: float) -> None:
    """A swapping node frees a half, and says that its chain is lost."""
    pair, side = half >> 1, half & 1
    _free(w, w.indices[pair, _STEP], side, now)
    _send(w, half, _LOST, 0, now)
    w.indices[pair, _STATUS + side] = _DROPPED
    if w.indices[pair, _NEWS + side]:
        _let_go(w, pair)


@helper
def _pass_on(w: Work, half: int, now: float) -> None:
    """The news of a swapped half goes on along the pair that it was joined to."""
    pair, side = half >> 1, half & 1
    joined, news = w.indices[pair, _JOINED + side], w.indices[pair, _NEWS + side]
    if side and news == _WHOLE:
        put(w.behind, joined >> 1, _chain(w, pair))
    _send(w, joined, news, w.indices[pair, _FAR_PAIR + side], now)
    _let_go(w, joined >> 1)
    _let_go(w, pair)


@helper
def _swap(w: Work, step: int, half: int, now: float) -> None:
    """``half`` has come to a swapping node."""
    pair, side = half >> 1, half & 1
    if w.indices[pair, _NEWS + side] == _LOST:
        _drop(w, half, now)
    elif w.step_indices[step, _QUEUED + 1 - side]:
        place = (w.step_indices[step, _QUEUED + 1 - side] - 1) * w.code[step, NEWEST]
        other = _remove(w, step, 1 - side, place)
        for one, two in ((half, other), (other, half)):
            _use(w, one, now)
            w.indices[one >> 1, _STATUS + (one & 1)] = _SWAPPING
            w.indices[one >> 1, _JOINED + (one & 1)] = two
        if w.step_numbers[step, GATE_S] > 0.0:
            schedule(w, now, now + w.step_numbers[step, GATE_S], SWAPPED, half, step)
        else:
            _swapped(w, half, now)
    else:
        w.indices[pair, _STATUS + side], w.numbers[pair, _WAITS_FROM + side] = _WAITING, now
        _add(w, step, side, half)
        if w.cutoffs[step] < math.inf and not w.step_indices[step, _TIMED + side]:
            w.step_indices[step, _TIMED + side] = 1
            schedule(w, now, now + w.cutoffs[step], _EXPIRE, 2 * step + side, step)


@helper
def _swapped(w: Work, half: int, now: float) -> None:
    step, other = (
        w.code[w.indices[half >> 1, _STEP], TAKER + (half & 1)],
        w.indices[half >> 1, _JOINED + (half & 1)],
    )
    if w.step_numbers[step, _SUCCESS] < 1.0 and _uniform(w, step) > w.step_numbers[step, _SUCCESS]:
        _drop(w, half, now)
        _drop(w, other, now)
        return
    for one in (half, other):
        _free(w, w.indices[one >> 1, _STEP], one & 1, now)
        w.indices[one >> 1, _STATUS + (one & 1)] = _PASSING
        w.indices[one >> 1, _HOLDS] += 1
    for one in (half, other):
        if w.indices[one >> 1, _NEWS + (one & 1)]:
            _pass_on(w, one, now)


@helper
def _expire(w: Work, step: int, side: int, now: float) -> None:
    """A queue has one timer, for its oldest half."""
    w.step_indices[step, _TIMED + side] = 0
    while w.step_indices[step, _QUEUED + side]:
        due = w.numbers[w.queues[step, side, 0] >> 1, _WAITS_FROM + side] + w.cutoffs[step]
        if due > now:
            w.step_indices[step, _TIMED + side] = 1
            schedule(w, now, due, _EXPIRE, 2 * step + side, step)
            return
        _drop(w, _remove(w, step, side, 0), now)


@helper
def _purify(w: Work, step: int, half: int, now: float) -> None:
    """Both ends learn of pairs in the same order, so they choose the same two."""
    side = half & 1
    if not w.step_indices[step, _QUEUED + side]:
        _add(w, step, side, half)
        return
    keep, sacrifice = _remove(w, step, side, 0) >> 1, half >> 1
    _use(w, 2 * keep + side, now)
    _use(w, half, now)
    gate_s, light = w.step_numbers[step, GATE_S], w.step_numbers[step, LIGHT_S]
    if gate_s > 0.0:
        schedule(w, now, now + gate_s, RELEASE, 2 * step + side, step)
    else:
        _free(w, step, side, now)
    output = w.indices[keep, _OUTPUT]
    if output < 0:
        output = w.indices[keep, _OUTPUT] = _new_pair(w, step)
    else:
        state, success = _apply(w, step, _aged(w, keep), _aged(w, sacrifice))
        news = PURIFIED if _uniform(w, step) < success else SPOILT
        if news == PURIFIED:
            _made(w, output, state)
        heard = max(now, w.numbers[output, _SINCE + 1 - side] + light)
        schedule(w, now, heard + gate_s, news, 2 * output + side, step)
        schedule(w, now, now + light + gate_s, news, 2 * output + 1 - side, step)
    w.numbers[output, _SINCE + side] = now
    _let_go(w, keep)
    _let_go(w, sacrifice)


@helper
def _deliver(w: Work, half: int, now: float) -> None:
    pair, row = half >> 1, w.counts[DELIVERIES]
    _use(w, half, now)
    if w.indices[pair, _HOLDS] == 1:
        put(w.delivered, row, _aged(w, pair))
        w.delivered[row, 4] = now
        w.counts[DELIVERIES] += 1
    _let_go(w, pair)


@helper
def _conclude(w: Work, half: int, now: float) -> int:
    """An end of a group has its news. Returns its half of the group's pair, or -1."""
    pair, side = half >> 1, half & 1
    step, output = w.indices[pair, _STEP], w.indices[pair, _OUTPUT]
    if w.indices[pair, _NEWS + side] == _LOST:
        _free(w, step, side, now)
        _let_go(w, pair)
        return -1
    if output < 0:
        output = _new_pair(w, w.code[step, TAKER + side])
        w.indices[w.indices[pair, _FAR_PAIR + side], _OUTPUT] = output
    w.numbers[output, _SINCE + side] = w.numbers[pair, _SINCE + side]
    if side:
        _made(w, output, _chain(w, pair))
    _let_go(w, pair)
    return int(2 * output + side)


@helper
def _arrive(w: Work, half: int, now: float) -> None:
    """A node has learnt that this half is good."""
    while half >= 0:
        pair, side = half >> 1, half & 1
        step = w.indices[pair, _STEP]
        taker = w.code[step, TAKER + side]
        if w.code[step, AT_END + side]:
            w.indices[pair, _STATUS + side] = _WAITING
            half = _conclude(w, half, now) if w.indices[pair, _NEWS + side] else -1
            continue
        if taker == DELIVERED:
            _free(w, step, side, now)
            _deliver(w, half, now)
        elif w.code[taker, KIND] < SWAP:
            _purify(w, taker, half, now)
        else:
            if w.code[step, AT_END + 1 - side]:  # No swap lies beyond, so there is no news to wait for.
                w.indices[pair, _NEWS + side], w.indices[pair, _FAR_PAIR + side] = _WHOLE, pair
            _swap(w, taker, half, now)
        return


@helper
def _hear(w: Work, half: int, news: int, now: float) -> int:
    """Returns the half that is now known to be good, or -1."""
    pair, side = half >> 1, half & 1
    step, status = w.indices[pair, _STEP], w.indices[pair, _STATUS + side]
    w.indices[pair, _NEWS + side] = news
    _let_go(w, pair)
    if status == _PASSING:
        _pass_on(w, half, now)
    elif status == _DROPPED:
        _let_go(w, pair)
    elif status == _WAITING and w.code[step, AT_END + side]:
        return _conclude(w, half, now)
    elif status == _WAITING and news == _LOST:
        taker, place = w.code[step, TAKER + side], 0
        while w.queues[taker, side, place] != half:
            place += 1
        _drop(w, _remove(w, taker, side, place), now)
    return -1


@helper
def _prepare(w: Work, ageless: Table, steps: int, seed: int) -> None:
    w.counts[FREE_PAIR] = -1
    for step in range(steps):
        kind, start, end, row = (
            w.code[step, KIND],
            w.code[step, START],
            w.code[step, END],
            w.step_numbers[step],
        )
        row[LIGHT_S] = light_s(ageless, start, end)
        place = mixed(mixed(mixed(seed, start), end), w.code[step, MIDDLE])
        below = 0 if kind >= SWAP else w.step_indices[w.code[step, FIRST], _DRAWS]
        w.step_indices[step, _DRAWS] = mixed(place, below) >> 2
        if kind == GENERATE:
            w.step_indices[start, _GENERATOR] = step
            row[_PER_MISS] = 1.0 / np.log1p(-raw_pair(ageless, start, 0.0, False)[1])
        else:
            op = operation(ageless, kind, start, w.code[step, MIDDLE], end, 0, 0.0)
            row[GATE_S], row[_SUCCESS], row[_KEPT] = op.gate_s, op.success, op.kept[0]
            row[_NOISE], row[_NOISE + 1], row[_NOISE + 2], row[_NOISE + 3] = op.noise
    for link in range(len(ageless)):
        _attempt(w, link, 0.0)


@kernel
def advance(w: Work, ageless: Table, steps: int, seed: int, pairs: int, events: int, path_s: Table) -> int:
    """Deliver so many more pairs, or handle so many more events. Their critical path adds to ``path_s``.

    Returns the pairs delivered, or -1 if the room for pairs or events might not last another event.
    """
    before = w.counts[SCHEDULED]
    if before == 0:
        _prepare(w, ageless, steps, seed)
    w.counts[DELIVERIES] = 0
    most_pairs, most_events = min(pairs, LOGGED - _SPARE), before + min(events, LOGGED - _SPARE)
    while w.counts[DELIVERIES] < most_pairs and w.counts[SCHEDULED] < most_events:
        if max(w.counts[NEW_PAIR], w.counts[PENDING]) + _SPARE > ROOM:
            return -1
        now, kind, subject = next_event(w)
        first = second = -1
        if kind == HERALD:
            row = w.step_indices[subject]
            pair = _new_pair(w, row[_GENERATOR])
            _made(w, pair, get(w.table, subject))
            w.numbers[pair, _SINCE], w.numbers[pair, _SINCE + 1] = now, now
            row[_ATTEMPTING] -= 1
            row[_BUSY] += 1
            row[_BUSY + 1] += 1
            _attempt(w, subject, now)
            first, second = 2 * pair, 2 * pair + 1
        elif kind in (_WHOLE, _LOST):
            first = _hear(w, subject, kind, now)
        elif kind == PURIFIED:
            first = subject
        elif kind == SPOILT:
            _free(w, w.indices[subject >> 1, _STEP], subject & 1, now)
            _let_go(w, subject >> 1)
        elif kind == SWAPPED:
            _swapped(w, subject, now)
        elif kind == RELEASE:
            _free(w, subject >> 1, subject & 1, now)
        else:
            _expire(w, subject >> 1, subject & 1, now)
        for half in (first, second):
            if half >= 0:
                _arrive(w, half, now)
    critical_path(w, before, path_s)
    return int(w.counts[DELIVERIES])


@kernel
def mean_states(
    table: Table, ageless: Table, code: Indices, aged_s: Table, states: Table, needs: Table
) -> None:
    """Each step's state if its qubits wait ``aged_s``, and the tries of it that a delivered pair takes."""
    for step in range(len(code)):
        kind, start, end = code[step, KIND], code[step, START], code[step, END]
        if kind == GENERATE:
            state, needs[step], _ = raw_pair(table, start, 0.0, False)
        else:
            op = operation(ageless, kind, start, code[step, MIDDLE], end, 0, 0.0)
            state, needs[step] = apply(
                op, get(states, code[step, FIRST]), get(states, code[step, SECOND]), (1.0, 1.0), 0.0
            )
        left, right = aged_s[step, 0], aged_s[step, 1]
        parity = left * table[start, hw.PARITY_HZ] + right * table[end - 1, hw.PARITY_HZ + FAR]
        phase = left * table[start, hw.PHASE_HZ] + right * table[end - 1, hw.PHASE_HZ + FAR]
        put(states, step, maps.decohere(state, math.exp(-parity), math.exp(-phase)))
    needs[-1] = 1.0 / needs[-1]
    for step in range(len(code) - 1, -1, -1):
        if code[step, KIND] < SWAP:
            needs[code[step, FIRST]] = 2.0 * needs[step] / needs[code[step, FIRST]]
        elif code[step, KIND] != GENERATE:
            for source in (code[step, FIRST], code[step, SECOND]):
                needs[source] = needs[step] / needs[source]
