"""A streaming plan, executed event by event by the rules in the manual. The same seed gives the same run.

A *pair* is a record, and *half* ``2 × pair + side`` is its qubit at the left (0) or right (1) node. Swaps
that do not wait for each other form a *group*. Each pair that enters one carries one message in each
direction, which says whether the chain behind it is whole. An end of the group that hears so has a new pair.

Noise on one qubit commutes with all that is done to others, so a pair's record only sums up its exposure.

Each event is caused by the one that was being handled when it was scheduled. Following these causes back from
the last event gives the critical path, and so how the rate depends on each link. It also tells what time a
draw's luck gains or loses. The sum of that has a mean of zero, so taking it off only steadies the rate.
"""

import math

import numpy as np

from apcd.core.kernels.jit import helper, inlined, kernel
from apcd.core.kernels.primitives import bell, mixed, set_bell
from apcd.core.kernels.records import Floats, Rows
from apcd.core.models.stream.events import KINDS, critical_path, next_event, schedule
from apcd.core.models.stream.stages import DELIVERED, MAX_QUBITS
from apcd.core.models.stream.state import LOGGED, ROOM, Half, Stream
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, PURIFY, Line
from apcd.core.physics.operations import GATES, PLAIN_STORING, Memory, Operation, apply, light_s, operation
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import RoundNoise
from apcd.protocol.plans.maps import Bell

# Events. The first is about a link, _EXPIRE is about a queue, and the others are about a half.
HERALD, SWAPPED, RELEASE, PURIFIED, SPOILT, _WHOLE, _LOST, _EXPIRE = range(KINDS)
# A half's status.
_UNKNOWN, _WAITING, _SWAPPING, _PASSING, _DROPPED = range(5)

_SPARE = 8 * MAX_QUBITS
"""More pairs and events than the handling of one event can add."""


@inlined
def _half(w: Stream, half: int) -> Half:
    return w.pairs[half >> 1].halves[half & 1]


@inlined
def _uniform(w: Stream, step: int) -> float:
    """Each step has numbers of its own, so that two similar plans have similar luck."""
    running = w.steps[step]
    running.draws += 1
    return ((mixed(running.draws, 0x2545F4914F6CDD1D) & 0xFFFFFFFFFFFFF) + 0.5) / 2.0**52


@inlined
def _note_luck(w: Stream, step: int, lost: float, expected: float) -> None:
    """A draw was to give so many pairs, and has cost the time of ``lost`` more than it does on average."""
    running = w.steps[step]
    running.expected += expected
    w.lost_s += lost * running.worth_s


@inlined
def _succeeds(w: Stream, step: int, chance: float) -> bool:
    success = _uniform(w, step) < chance
    _note_luck(w, step, chance - success, chance)
    return success


@inlined
def _new_pair(w: Stream, step: int) -> int:
    index = w.free_pair
    if index >= 0:
        w.free_pair = w.pairs[index].output
    else:
        index, w.new_pair = w.new_pair, w.new_pair + 1
    pair = w.pairs[index]
    pair.step, pair.holds, pair.output, pair.parity_exposure, pair.phase_exposure = step, 2, -1, 0.0, 0.0
    for side in range(2):
        pair.halves[side].status, pair.halves[side].news = _UNKNOWN, 0
    return index


@inlined
def _let_go(w: Stream, index: int) -> None:
    pair = w.pairs[index]
    pair.holds -= 1
    if pair.holds == 0:
        pair.output, w.free_pair = w.free_pair, index


@inlined
def _link(w: Stream, step: int, side: int) -> int:
    line = w.stages[step].line
    return line.end - 1 if side else line.start


@inlined
def _use(w: Stream, half: int, now: float) -> None:
    """Its wait ends here."""
    pair, side = w.pairs[half >> 1], half & 1
    link, seconds = w.table[_link(w, pair.step, side)], now - pair.halves[side].ages_from_s
    end, sums = link.right if side else link.left, w.steps[pair.step].sides[side]
    pair.parity_exposure += seconds * end.parity_hz
    pair.phase_exposure += seconds * end.phase_hz
    sums.aged_s, sums.used = sums.aged_s + seconds, sums.used + 1


@inlined
def _aged(w: Stream, index: int) -> Bell:
    pair = w.pairs[index]
    parity, phase = pair.parity_exposure, pair.phase_exposure
    kept = math.exp(-phase)
    return maps.decohere(bell(pair.state), kept if parity == phase else math.exp(-parity), kept)


@helper
def _apply(w: Stream, step: int, first: Bell, second: Bell) -> tuple[Bell, float]:
    line, noise, kept = w.stages[step].line, w.steps[step].noise, w.steps[step].kept
    noisy = RoundNoise(noise.turns_kept, noise.cnots_kept, noise.left_misread, noise.right_misread, 0.0, 0.0)
    ideal, whole = (Memory(0.0, 0.0, 1.0, 0.0, 0.0), Memory(0.0, 0.0, 1.0, 0.0, 0.0)), (1.0, 1.0)
    op = Operation(
        line.kind,
        GATES[line.circuit],
        0.0,
        0.0,
        0.0,
        0.0,
        1.0,
        noisy,
        ideal,
        ideal,
        0.0,
        PLAIN_STORING,
        0.0,
        whole,
        whole,
        (kept, kept),
    )
    return apply(op, first, second, whole, 0.0)


@inlined
def _chain(w: Stream, index: int) -> Bell:
    """The state between a group's left end and this pair's right node."""
    left = w.stages[w.pairs[index].step].ends[0]
    return (
        _aged(w, index)
        if left.ends_group
        else _apply(w, left.taker, bell(w.pairs[index].behind), _aged(w, index))[0]
    )


@inlined
def _made(w: Stream, index: int, state: Bell) -> None:
    set_bell(w.pairs[index].state, state)
    w.steps[w.pairs[index].step].made += 1


@helper
def _attempt(w: Stream, link: int, now: float) -> None:
    """Start every mode for which both ends have a free qubit."""
    source = w.sources[link]
    stage, running, row = w.stages[source.step], w.steps[source.step], w.table[link]
    free = min(stage.ends[0].qubits - source.busy[0], stage.ends[1].qubits - source.busy[1])
    while source.attempting < min(free, stage.modes):
        source.attempting += 1
        attempts = 1.0 + np.floor(math.log(_uniform(w, source.step)) * running.per_miss)
        _note_luck(w, source.step, attempts * row.attempt_success - 1.0, 1.0)
        schedule(w, now, now + attempts * row.attempt_s + running.gate_s, HERALD, link, link)


@inlined
def _free(w: Stream, step: int, side: int, now: float) -> None:
    link = _link(w, step, side)
    w.sources[link].busy[side] -= 1
    _attempt(w, link, now)


@inlined
def _send(w: Stream, half: int, news: int, far_pair: int, now: float) -> None:
    """To the node that has the other half. The message keeps the record until it is there."""
    pair = w.pairs[half >> 1]
    pair.holds += 1
    _half(w, half ^ 1).far_pair = far_pair
    schedule(w, now, now + w.steps[pair.step].news_s, news, half ^ 1, pair.step)


@inlined
def _remove(w: Stream, step: int, side: int, place: int) -> int:
    queue, own = w.queues[step, side], w.steps[step].sides[side]
    half: int = queue[place]
    own.queued -= 1
    for i in range(place, own.queued):
        queue[i] = queue[i + 1]
    return half


@inlined
def _add(w: Stream, step: int, side: int, half: int) -> None:
    own = w.steps[step].sides[side]
    w.queues[step, side, own.queued] = half
    own.queued += 1


@helper
def _drop(w: Stream, half: int, now: float) -> None:
    """A swapping node frees a half, and says that its chain is lost."""
    _free(w, w.pairs[half >> 1].step, half & 1, now)
    _send(w, half, _LOST, 0, now)
    own = _half(w, half)
    own.status = _DROPPED
    if own.news:
        _let_go(w, half >> 1)


@helper
def _pass_on(w: Stream, half: int, now: float) -> None:
    """The news of a swapped half goes on along the pair that it was joined to."""
    own = _half(w, half)
    if half & 1 and own.news == _WHOLE:
        set_bell(w.pairs[own.joined >> 1].behind, _chain(w, half >> 1))
    _send(w, own.joined, own.news, own.far_pair, now)
    _let_go(w, own.joined >> 1)
    _let_go(w, half >> 1)


@helper
def _swap(w: Stream, step: int, half: int, now: float) -> None:
    """``half`` has come to a swapping node."""
    own, side, running, stage = _half(w, half), half & 1, w.steps[step], w.stages[step]
    if own.news == _LOST:
        _drop(w, half, now)
    elif running.sides[1 - side].queued:
        other = _remove(w, step, 1 - side, running.sides[1 - side].queued - 1 if stage.newest else 0)
        for one, two in ((half, other), (other, half)):
            _use(w, one, now)
            _half(w, one).status, _half(w, one).joined = _SWAPPING, two
        if running.gate_s > 0.0:
            schedule(w, now, now + running.gate_s, SWAPPED, half, step)
        else:
            _swapped(w, half, now)
    else:
        own.status, own.waits_from_s = _WAITING, now
        _add(w, step, side, half)
        if stage.cutoff_s < math.inf and not running.sides[side].is_timed:
            running.sides[side].is_timed = True
            schedule(w, now, now + stage.cutoff_s, _EXPIRE, 2 * step + side, step)


@helper
def _swapped(w: Stream, half: int, now: float) -> None:
    step, other = w.stages[w.pairs[half >> 1].step].ends[half & 1].taker, _half(w, half).joined
    if w.steps[step].success < 1.0 and not _succeeds(w, step, w.steps[step].success):
        _drop(w, half, now)
        _drop(w, other, now)
        return
    for one in (half, other):
        pair = w.pairs[one >> 1]
        _free(w, pair.step, one & 1, now)
        pair.halves[one & 1].status, pair.holds = _PASSING, pair.holds + 1
    for one in (half, other):
        if _half(w, one).news:
            _pass_on(w, one, now)


@helper
def _expire(w: Stream, step: int, side: int, now: float) -> None:
    """A queue has one timer, for its oldest half."""
    own = w.steps[step].sides[side]
    own.is_timed = False
    while own.queued:
        due = _half(w, w.queues[step, side, 0]).waits_from_s + w.stages[step].cutoff_s
        if due > now:
            own.is_timed = True
            schedule(w, now, due, _EXPIRE, 2 * step + side, step)
            return
        _drop(w, _remove(w, step, side, 0), now)


@helper
def _purify(w: Stream, step: int, half: int, now: float) -> None:
    """Both ends learn of pairs in the same order, so they choose the same two."""
    side, running = half & 1, w.steps[step]
    if not running.sides[side].queued:
        _add(w, step, side, half)
        return
    keep, sacrifice = _remove(w, step, side, 0) >> 1, half >> 1
    _use(w, 2 * keep + side, now)
    _use(w, half, now)
    if running.gate_s > 0.0:
        schedule(w, now, now + running.gate_s, RELEASE, 2 * step + side, step)
    else:
        _free(w, step, side, now)
    output = w.pairs[keep].output
    if output < 0:
        output = w.pairs[keep].output = _new_pair(w, step)
    else:
        state, success = _apply(w, step, _aged(w, keep), _aged(w, sacrifice))
        running.rounds, running.passes = running.rounds + 1, running.passes + success
        news = PURIFIED if _succeeds(w, step, success) else SPOILT
        if news == PURIFIED:
            _made(w, output, state)
        heard = max(now, _half(w, 2 * output + 1 - side).ages_from_s + running.news_s)
        schedule(w, now, heard + running.gate_s, news, 2 * output + side, step)
        schedule(w, now, now + running.news_s + running.gate_s, news, 2 * output + 1 - side, step)
    _half(w, 2 * output + side).ages_from_s = now
    _let_go(w, keep)
    _let_go(w, sacrifice)


@helper
def _deliver(w: Stream, half: int, now: float) -> None:
    _use(w, half, now)
    if w.pairs[half >> 1].holds == 1:
        delivery, w.deliveries = w.delivered[w.deliveries], w.deliveries + 1
        set_bell(delivery.state, _aged(w, half >> 1))
        delivery.time_s, delivery.lost_s = now, w.lost_s
    _let_go(w, half >> 1)


@helper
def _conclude(w: Stream, half: int, now: float) -> int:
    """An end of a group has its news. Returns its half of the group's pair, or -1."""
    own, side, step, output = _half(w, half), half & 1, w.pairs[half >> 1].step, w.pairs[half >> 1].output
    if own.news == _LOST:
        _free(w, step, side, now)
        _let_go(w, half >> 1)
        return -1
    if output < 0:
        output = w.pairs[own.far_pair].output = _new_pair(w, w.stages[step].ends[side].taker)
    _half(w, 2 * output + side).ages_from_s = own.ages_from_s
    if side:
        _made(w, output, _chain(w, half >> 1))
    _let_go(w, half >> 1)
    return 2 * output + side


@helper
def _arrive(w: Stream, half: int, now: float) -> None:
    """A node has learnt that this half is good."""
    while half >= 0:
        own, side, step = _half(w, half), half & 1, w.pairs[half >> 1].step
        ends = w.stages[step].ends
        taker = ends[side].taker
        if ends[side].ends_group:
            own.status = _WAITING
            half = _conclude(w, half, now) if own.news else -1
            continue
        if taker == DELIVERED:
            _free(w, step, side, now)
            _deliver(w, half, now)
        elif w.stages[taker].line.kind == PURIFY:
            _purify(w, taker, half, now)
        else:
            if ends[1 - side].ends_group:  # No swap lies beyond, so there is no news to wait for.
                own.news, own.far_pair = _WHOLE, half >> 1
            _swap(w, taker, half, now)
        return


@helper
def _hear(w: Stream, half: int, news: int, now: float) -> int:
    """Returns the half that is now known to be good, or -1."""
    own, side = _half(w, half), half & 1
    end, own.news = w.stages[w.pairs[half >> 1].step].ends[side], news
    _let_go(w, half >> 1)
    if own.status == _PASSING:
        _pass_on(w, half, now)
    elif own.status == _DROPPED:
        _let_go(w, half >> 1)
    elif own.status == _WAITING and end.ends_group:
        return _conclude(w, half, now)
    elif own.status == _WAITING and news == _LOST:
        place = 0
        while w.queues[end.taker, side, place] != half:
            place += 1
        _drop(w, _remove(w, end.taker, side, place), now)
    return -1


@inlined
def news_s(table: Table, line: Line) -> float:
    delays_s = table[line.start].left.delay_s + table[line.end - 1].right.delay_s
    return light_s(table, line.start, line.end) + delays_s


@helper
def _prepare(w: Stream, ageless: Table, steps: int, seed: int) -> None:
    w.free_pair = -1
    for step in range(steps):
        line, own = w.stages[step].line, w.steps[step]
        own.news_s = news_s(ageless, line)
        place = mixed(mixed(mixed(seed, line.start), line.end), line.middle)
        own.draws = mixed(place, w.steps[line.first].draws if line.kind == PURIFY else 0) >> 2
        if line.kind == GENERATE:
            w.sources[line.start].step = step
            own.per_miss = 1.0 / np.log1p(-ageless[line.start].attempt_success)
            own.gate_s = max(ageless[line.start].left.store_s, ageless[line.start].right.store_s)
        else:
            op, noise = (
                operation(ageless, line.kind, line.circuit, line.start, line.middle, line.end, 0, 0.0),
                own.noise,
            )
            own.gate_s, own.success, own.kept = op.gate_s, op.success, op.kept[0]
            noise.turns_kept, noise.cnots_kept, noise.left_misread, noise.right_misread = op.noise[:4]  # type: ignore[misc]
    for link in range(len(ageless)):
        _attempt(w, link, 0.0)


@kernel
def advance(
    state: Rows[Stream], ageless: Table, steps: int, seed: int, pairs: int, events: int, path_s: Floats
) -> int:
    """Deliver so many more pairs, or handle so many more events. Their critical path adds to ``path_s``.

    Returns the pairs delivered, or -1 if the room for pairs or events might not last another event.
    """
    w = state[0]
    before, w.deliveries = w.scheduled, 0
    if before == 0:
        _prepare(w, ageless, steps, seed)
    most_pairs, most_events = min(pairs, LOGGED - _SPARE), before + min(events, LOGGED - _SPARE)
    while w.deliveries < most_pairs and w.scheduled < most_events:
        if max(w.new_pair, w.pending) + _SPARE > ROOM:
            return -1
        now, kind, subject = next_event(w)
        first = second = -1
        if kind == HERALD:
            source = w.sources[subject]
            pair = _new_pair(w, source.step)
            _made(w, pair, bell(w.table[subject].state))
            source.attempting -= 1
            for side in range(2):
                w.pairs[pair].halves[side].ages_from_s = now - w.steps[source.step].gate_s
                source.busy[side] += 1
            _attempt(w, subject, now)
            first, second = 2 * pair, 2 * pair + 1
        elif kind in (_WHOLE, _LOST):
            first = _hear(w, subject, kind, now)
        elif kind == PURIFIED:
            first = subject
        elif kind == SPOILT:
            _free(w, w.pairs[subject >> 1].step, subject & 1, now)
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
    for step in range(steps):
        line, running = w.stages[step].line, w.steps[step]
        running.worth_s = path_s[line.start : line.end, HERALD].sum() / max(running.expected, 1.0)
    return w.deliveries
