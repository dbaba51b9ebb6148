"""Simulated annealing over a route's streams, which the queueing model rates.

A *draft* has a place for each link and each inner node. Every choice of a plan is some place's, so the tree,
the rounds, the qubits and each swap's rules all change in one walk.
"""

import math
from typing import Annotated, Any, NamedTuple

from apcd.core.kernels.jit import helper, inlined, kernel
from apcd.core.kernels.primitives import get, mixed, put
from apcd.core.kernels.records import Floats, Indices, Rows
from apcd.core.models.stream.stages import MAX_QUBITS
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, PURIFY, TOGETHER
from apcd.core.search.streaming.flow import aged, hold_back, run_freely
from apcd.core.search.streaming.queues import Flow
from apcd.protocol.plans import maps

_PER_QUBIT, _PER_CUTOFF, _PER_RAW_PAIR = 1e-4, 2e-3, 1e-4
"""Parts of the rate. Of equal plans the plainer wins, and one that is too wasteful to simulate loses."""


class Place:
    height: float
    """The highest place of a span makes the span's pairs, and its rounds follow."""
    qubits: Annotated[Indices, 2]
    modes: int
    cutoff: float
    asap: bool
    newest: bool
    rounds: int
    circuits: int
    """Two bits for each round."""


class Walk(NamedTuple):
    table: Table
    ageless: Table
    circuits: Indices
    most_rounds: int
    cutoffs: bool
    secret_key: bool
    flows: Rows[Flow]
    draws: Indices


@helper
def _lay_out(w: Walk, draft: Rows[Place]) -> int:
    """Write its steps into the flows. Returns their count, or 0 if the qubits do not suffice."""
    flows, count = w.flows, 0
    for link in range(len(w.table)):
        at, left, start = 2 * link, 0, link
        while True:  # The link, and then each swap that it completes.
            for done in range(draft[at].rounds + 1):
                line: Any = flows[count].line
                flows[count].place = at
                line.kind = PURIFY if done else TOGETHER if at & 1 else GENERATE
                line.circuit = w.circuits[draft[at].circuits >> 2 * done - 2 & 3] if done else 0
                line.first, line.second = count - 1 if done else left, count - 1
                line.start, line.middle, line.end, count = start, (at + 1) // 2, link + 1, count + 1
            at, left = 2 * start - 1, count - 1
            if not start or (link + 1 < len(w.table) and draft[at].height > draft[2 * link + 1].height):
                break
            while flows[left].line.end > start:
                left -= 1
            start = flows[left].line.start
    top, beside = flows[count - 1], 0
    top.is_joined, top.newest = False, True
    for end in top.ends:
        end.rounds, end.is_inner = 0, False
    for flow in flows[count - 1 :: -1]:  # On the way down, an end's rounds are those still before it.
        line, place = flow.line, draft[flow.place]
        for side in range(2):
            end, source = flow.ends[side], flows[line.second if side else line.first]
            if line.kind == GENERATE:  # The two links at a node share its memory.
                own = w.table[line.start].right if side else w.table[line.start].left
                most = min(own.qubits, own.node_qubits - side * beside, MAX_QUBITS)
                place.qubits[side] = end.qubits = min(max(place.qubits[side], end.rounds + 1), most)
                if end.qubits <= end.rounds:
                    return 0
                continue
            source.newest = flow.newest and line.kind == TOGETHER
            source.is_joined = place.asap and line.kind == source.line.kind == TOGETHER
            source.ends[side].rounds = end.rounds + (line.kind == PURIFY)
            source.ends[side].is_inner = source.is_joined and end.is_inner
            if line.kind == TOGETHER:
                source.ends[1 - side].rounds, source.ends[1 - side].is_inner = 0, source.is_joined
        if line.kind == GENERATE:
            flow.modes, beside = min(place.modes, place.qubits[0], place.qubits[1]), place.qubits[0]
        # Within a group, the pairs that "newest" passes over would tie up the qubits of other links.
        flow.newest = flow.newest and place.newest and place.cutoff < math.inf and not flow.is_joined
        flow.cutoff, place.height = place.cutoff, line.end - line.start
    return count


@inlined
def noise(fidelity: float) -> float:
    """The logarithm of an error that adds up over swaps."""
    return math.log(1e-12 - math.log(min(max((4.0 * fidelity - 1.0) / 3.0, 1e-300), 1.0)))


@helper
def _rated(w: Walk, draft: Rows[Place], allowed: float, price: float, least: float) -> tuple[float, float]:
    """Its merit, and its noise above what is allowed. It gives up if they cannot balance above ``least``."""
    flows = w.flows[: _lay_out(w, draft)]
    if not len(flows):
        return -math.inf, 0.0
    run_freely(w.table, w.ageless, flows)
    top, merit = flows[-1], math.log(flows[-1].free_hz)
    if not merit - price * max(noise(aged(w.table, top, 0.0, 0.0)[0]) - allowed, 0.0) > least:
        return -math.inf, 0.0
    hold_back(w.table, w.ageless, flows)
    for flow in flows:
        if flow.line.kind == GENERATE:
            merit -= _PER_RAW_PAIR * flow.taken_hz / top.free_hz + _PER_QUBIT * draft[flow.place].qubits.sum()
        merit -= _PER_CUTOFF * (flow.line.kind == TOGETHER and flow.cutoff < math.inf)
    state = aged(w.table, top, 0.0, 0.0)
    if w.secret_key:  # Where there is no key yet, fidelity leads towards one.
        merit += math.log(maps.secret_fraction(state) + 1e-3 * state[0] ** 20)
    return merit, noise(state[0]) - allowed


@inlined
def _draw(w: Walk, count: int) -> int:
    w.draws[0] += 1
    return (mixed(w.draws[0], 0) >> 8 & 0xFFFFFFFF) * count >> 32


@helper
def _add_rounds(w: Walk, place: Place, more: int) -> None:
    place.circuits ^= _draw(w, 4) << 2 * place.rounds
    place.rounds = min(max(place.rounds + more, 0), w.most_rounds)


@helper
def _change(w: Walk, draft: Rows[Place]) -> bool:
    """Returns whether it is one of the tree or of the rounds."""
    at, kind, sign = _draw(w, len(draft)), _draw(w, 10), 2 * _draw(w, 2) - 1
    place, left, right = draft[at], at - 1, at + 1
    while left >= 0 and draft[left].height < place.height:
        left -= 1
    while right < len(draft) and draft[right].height < place.height:
        right += 1
    # The swap that takes its pairs is the lower of the nearest higher places.
    above = (
        left if right == len(draft) or (left >= 0 and draft[left].height <= draft[right].height) else right
    )
    if kind < 4 and not at & 1:
        for side in range(kind == 1, 1 if kind == 0 else 2):
            place.qubits[side] += sign * (1 + _draw(w, 1 + place.qubits[side] // 2))
    elif kind == 0:
        place.asap, place.newest = place.asap ^ (sign > 0), place.newest ^ (sign < 0)
    elif kind < 4 and w.cutoffs and place.cutoff == math.inf:
        place.cutoff = 2.0 ** (_draw(w, 6) - 1.0)
    elif kind < 4:  # One cut-off goes or moves, or all of them move.
        factor = math.inf if kind == 1 and sign > 0 else 2.0 ** (sign * 0.5 ** _draw(w, 5))
        for each in draft if kind == 2 and _draw(w, 2) else draft[at : at + 1]:
            each.cutoff *= factor
    elif kind == 4 and place.rounds:
        place.circuits ^= 1 + _draw(w, 3) << 2 * _draw(w, place.rounds)
    elif kind < 7 and at & 1 and above >= 0:  # It rises above that swap, and mostly takes over its rounds.
        other, place.height = draft[above], draft[above].height + 0.5
        if _draw(w, 4):
            place.rounds, other.rounds = other.rounds, place.rounds
            place.circuits, other.circuits = other.circuits, place.circuits
    else:  # A round comes or goes, perhaps in exchange for one elsewhere, or for one after that swap.
        sign = sign if place.rounds else 1
        _add_rounds(w, place, sign)
        if kind == 7 or (kind == 8 and above >= 0):
            _add_rounds(w, draft[above if kind == 8 else _draw(w, len(draft))], -sign)
        if kind == 8 and 0 <= 2 * above - at < len(draft) and _draw(w, 2):
            _add_rounds(w, draft[2 * above - at], sign)
    if _draw(w, 150) < len(draft):  # On a long route, much is only worth changing at every like place.
        for each in draft:
            if 0.7 < each.height / place.height < 1.4:
                each.rounds, each.circuits, each.asap = place.rounds, place.circuits, place.asap
                each.cutoff, each.newest = place.cutoff, place.newest
    return kind > 4


@inlined
def _copy(source: Rows[Place], copy: Rows[Place]) -> None:
    for at in range(len(source)):
        copy[at] = source[at]


@inlined
def _worth(merit: float, excess: float) -> float:
    """The target comes first. Noise to spare is worth a little rate, since the model may be wrong."""
    return merit - 1e3 * max(excess, 0.0) - 0.1 * max(excess, -0.05)


@kernel
def anneal(
    w: Walk, best: Rows[Place], drafts: Rows[Place], scores: Floats, changes: int, heat: float, allowed: float
) -> None:
    """Improve the drafts in ``best`` side by side. ``drafts`` begins as a copy, with room for one more.

    The very best ends up first, and in the flows, and its merit and excess are the first of the scores.
    With no heat it only tunes: a change must then gain enough to be worth the doubt that it brings.
    """
    size, doubt = 2 * len(w.table) - 1, 0.0 if heat else 0.002
    walkers, new = len(scores), drafts[-size:]
    for own in range(walkers):
        merit, excess = _rated(w, drafts[own * size :][:size], allowed, 0.0, -math.inf)
        # A walk comes from the fast side, since rounds are easier to add one by one than to take away.
        put(scores, own, (merit, excess, _worth(merit, excess) + 5.0 * doubt, 0.5 if heat else 20.0))
    for change in range(changes * walkers):
        own, done, reshapes = change % walkers, change / (changes * walkers), False
        now, (merit, excess, record, price) = drafts[own * size :][:size], get(scores, own)
        _copy(now, new)
        if walkers > 1 and _draw(w, 100) < 20.0 * done:  # It takes a stretch of another's draft.
            other, a, b = (own + 1 + _draw(w, walkers - 1)) % walkers, _draw(w, size + 1), _draw(w, size + 1)
            _copy(drafts[other * size :][min(a, b) : max(a, b)], new[min(a, b) :])
        else:
            for _ in range(1 + _draw(w, 4) // 3):
                reshapes |= _change(w, new)
        # The price of noise follows the walk, and so keeps it near the target.
        price = min(max(price * math.exp((10.0 if excess > 0.0 else -30.0) / changes), 0.3), 300.0)
        # A new shape is not yet tuned, so it is forgiven more.
        luck = heat * (1.0 if reshapes else 0.25) * 0.02**done * math.log((_draw(w, 1024) + 1) / 1024)
        least = merit - price * max(excess, 0.0) + luck + doubt
        its_merit, its_excess = _rated(w, new, allowed, price, least)
        if _worth(its_merit, its_excess) > record:
            record = _worth(its_merit, its_excess)
            _copy(new, best[own * size :])
        if its_merit - price * max(its_excess, 0.0) > least:
            merit, excess = its_merit, its_excess
            _copy(new, now)
        put(scores, own, (merit, excess, record, price))
    for own in range(1, walkers):
        if scores[own, 2] > scores[0, 2]:
            scores[0, 2] = scores[own, 2]
            _copy(best[own * size :][:size], best)
    scores[0, 0], scores[0, 1] = _rated(w, best[:size], allowed, 0.0, -math.inf)
