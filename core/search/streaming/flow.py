"""A stream's rate and state by a queueing model, in a thousandth of the time of a short run.

Rates go up the tree. The flow that is really taken, and the qubits that later steps hold, then go down it and
give the waits. It is mostly within a few percent, and only guides the search: no prediction rests on it.
"""

import math

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import bell, set_bell
from apcd.core.kernels.records import Rows
from apcd.core.models.stream.simulation import news_s
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, PURIFY
from apcd.core.physics.operations import apply, operation
from apcd.core.search.streaming.queues import TINY, Flow, limit, meet, part, unknown_s, whole
from apcd.protocol.plans import maps


@inlined
def aged(table: Table, flow: Flow, left_s: float, right_s: float) -> maps.Bell:
    """Its pair, so long after each end knows of it."""
    left, right = table[flow.line.start].left, table[flow.line.end - 1].right
    if not flow.is_joined:
        left_s += flow.ends[0].early_s + flow.ends[0].news_s
        right_s += flow.ends[1].early_s + flow.ends[1].news_s
    parity = left_s * left.parity_hz + right_s * right.parity_hz
    return maps.age(bell(flow.state), parity, left_s * left.phase_hz + right_s * right.phase_hz, 1.0)


@inlined
def _make(table: Table, ageless: Table, flow: Flow, first: Flow, second: Flow) -> None:
    """Its state, and how old its ends are, from its waits."""
    line, left_s, right_s = flow.line, flow.ends[0].wait_s, flow.ends[1].wait_s
    if line.kind == PURIFY:
        one = two = aged(table, first, left_s, right_s)
    else:
        one, two = aged(table, first, 0.0, left_s), aged(table, second, right_s, 0.0)
        # A swap that does not wait for a side can come before that side is whole.
        a_s, b_s = first.is_joined * first.ends[1].early_s, second.is_joined * second.ends[0].early_s
        late_s = 0.7 * math.hypot(a_s**2 / (a_s + left_s + TINY), b_s**2 / (b_s + right_s + TINY))
        flow.ends[0].early_s = first.is_joined * first.ends[0].early_s + max(left_s + late_s - a_s, 0.0)
        flow.ends[1].early_s = second.is_joined * second.ends[1].early_s + max(right_s + late_s - b_s, 0.0)
    op = operation(ageless, line.kind, line.circuit, line.start, line.middle, line.end, 0, 0.0)
    state, success = apply(op, one, two, (1.0, 1.0), 0.0)
    set_bell(flow.state, state)
    flow.success = success + TINY


@inlined
def _free_part(flow: Flow) -> float:
    left = limit(flow, 0, 0.0, 0.0 if flow.ends[0].is_inner else flow.ends[0].news_s)
    right = limit(flow, 1, 0.0, 0.0 if flow.ends[1].is_inner else flow.ends[1].news_s)
    return min(part(left, 0.0), part(right, 0.0))


@inlined
def _generate(table: Table, flow: Flow) -> None:
    link = table[flow.line.start]
    attempts_s, store_s = link.attempt_s / link.attempt_success, max(link.left.store_s, link.right.store_s)
    flow.most_hz = flow.free_hz = flow.modes / (attempts_s + store_s)
    flow.variance = (1.0 - link.attempt_success) * (attempts_s / (attempts_s + store_s)) ** 2 + 0.01
    set_bell(flow.state, bell(link.state))
    for end in flow.ends:
        end.rounds, end.busy_s, end.idle_s, end.news_s, end.early_s = 0, attempts_s + store_s, 0, 0, store_s


@inlined
def _purify(table: Table, ageless: Table, flow: Flow, source: Flow) -> None:
    gate_s = max(table[flow.line.start].left.gates.round_s, table[flow.line.end - 1].right.gates.round_s)
    for end in flow.ends:
        end.wait_s, end.news_s, end.early_s = 0.5 / source.free_hz, gate_s + news_s(table, flow.line), 0.0
    _make(table, ageless, flow, source, source)
    each = 0.5 * flow.success
    flow.most_hz, flow.variance = each * source.most_hz, 1.0 - each * (2.0 - source.variance)
    for side in range(2):
        end, below = flow.ends[side], source.ends[side]
        more_s = below.news_s + 0.5 * gate_s + (0.5 - each) * end.news_s
        end.busy_s, end.idle_s = (below.busy_s + more_s) / each, (below.idle_s + more_s) / each
        end.qubits, end.rounds = below.qubits, below.rounds + 1
    flow.free_hz = flow.most_hz * _free_part(flow)


@inlined
def _swap(table: Table, ageless: Table, flow: Flow, first: Flow, second: Flow) -> None:
    flow.gate_s = max(
        table[flow.line.middle].left.gates.swap_s, table[flow.line.middle - 1].right.gates.swap_s
    )
    for side in range(2):
        end, (own, other) = flow.ends[side], (second, first) if side else (first, second)
        beyond_s = 0.6 * other.is_joined * other.ends[side].news_s
        end.news_s, end.held = flow.gate_s + news_s(table, own.line) + beyond_s, 0.0
    swaps_hz, share = meet(flow, first, second, True)
    _make(table, ageless, flow, first, second)
    flow.most_hz = flow.free_hz = swaps_hz * flow.success * whole(first, 1) * whole(second, 0) + TINY
    slower = share * second.variance + (1.0 - share) * first.variance
    flow.variance = 1.0 - flow.free_hz / min(first.taken_hz, second.taken_hz) * (1.0 - slower)
    for side in range(2):
        end, (own, other) = flow.ends[side], (second, first) if side else (first, second)
        below, joined, used = own.ends[side], flow.success * whole(other, side), swaps_hz / own.taken_hz
        # Even a rare pair is lost if the other side has none within the cut-off.
        met = TINY - joined * math.expm1(-1.5 * other.free_hz * flow.cutoff_s)
        more_s = unknown_s(own, side) + 0.5 * (1.0 - met) * end.news_s
        more_s += 2.0 * other.ends[side].doubt_s if other.is_joined and not end.is_inner else 0.0
        end.busy_s, end.idle_s = (
            (below.busy_s + more_s) / met,
            (below.idle_s + more_s) / met + 0.2 / flow.free_hz,
        )
        end.qubits, end.rounds, end.whole = below.qubits, below.rounds, joined * whole(own, side) * used
        end.doubt_s = own.is_joined * below.doubt_s + max(1.0 - used, 0.0) * min(flow.cutoff_s, 64 / swaps_hz)
    flow.most_hz /= max(_free_part(flow), 0.5)  # The queues have counted the limit of the qubits already.


@helper
def run_freely(table: Table, ageless: Table, flows: Rows[Flow]) -> None:
    """Each step as if its pairs were taken at once. That gives the last one's rate, but too good a state."""
    for flow in flows:
        if flow.line.kind == GENERATE:
            _generate(table, flow)
        elif flow.line.kind == PURIFY:
            _purify(table, ageless, flow, flows[flow.line.first])
        else:
            _swap(table, ageless, flow, flows[flow.line.first], flows[flow.line.second])


@helper
def hold_back(table: Table, ageless: Table, flows: Rows[Flow]) -> None:
    """Then each step at the pace of those after it."""
    flows[-1].taken_hz, flows[-1].ends[0].held, flows[-1].ends[1].held = flows[-1].free_hz, 0.0, 0.0
    for flow in flows[::-1]:
        first, second, tries_hz = (
            flows[flow.line.first],
            flows[flow.line.second],
            flow.taken_hz / flow.success,
        )
        if flow.line.kind == PURIFY:
            first.taken_hz = 2.0 * tries_hz
            for side in range(2):
                end, below = flow.ends[side], first.ends[side]
                # A pair waits for its round half of the time, and longer while the ends are full.
                end.wait_s = (0.8 - 0.3 * min(flow.taken_hz / flow.free_hz, 1.0)) / first.taken_hz
                least = below.rounds + first.taken_hz * below.busy_s / (1.0 + 0.5 * below.rounds)
                below.held = min(end.held + 1.0 + tries_hz * end.news_s, end.qubits - least)
        elif flow.line.kind != GENERATE:
            slower = meet(flow, first, second, False)[0] * whole(first, 1) * whole(second, 0) / tries_hz
            for side in range(2):
                own, end = second if side else first, flow.ends[side]
                cut_hz = 1.4 * max(1.0 - 1.0 / slower, 0.0) / flow.cutoff_s
                end.wait_s = 1.0 / (1.0 / (0.95 * end.wait_s * slower**1.7 + TINY) + cut_hz)
                own.taken_hz *= whole(own, 1 - side) / slower
                own.ends[side].held = end.held + (0.0 if end.is_inner else own.ends[1 - side].held)
    for flow in flows:
        if flow.line.kind != GENERATE:
            _make(table, ageless, flow, flows[flow.line.first], flows[flow.line.second])
