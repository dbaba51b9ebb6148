"""Where a stream is purified, and in which order it is swapped, judged by a model of its flow.

A span's pairs come as often as its slowest link and the qubits at its ends allow. The model leaves out the
waits for a swap's other side, which the buffers and cut-offs decide.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from apcd.core.kernels.jit import brief_kernel
from apcd.core.network.options import PlannerOptions
from apcd.core.physics.hardware import Table
from apcd.core.physics.lines import GENERATE, PURIFY, TOGETHER
from apcd.core.physics.operations import Operation, apply, kept_after, operation
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import CIRCUITS
from apcd.protocol.plans.maps import Bell

_WIDTH = 12  # Shapes kept for a span. A swap's work grows with the square.
_EVERY_SPLIT, _NEAR_SPLITS = 4, 8  # In links. Longer spans try fewer splits, to bound the work.
_SHARPNESS = 10.0
"""Of the maximum over two sides' times: sides that are equally fast still wait for each other."""
_ENOUGH = 0.15
"""The part of the error that the target allows a span, below which another round is of no use."""


class Shape(NamedTuple):
    seconds: float
    """From one pair to the next."""
    state: Bell
    kind: int
    place: int
    """The link, the position of the swap, or the place of the round's circuit in ``CIRCUITS``."""
    inputs: tuple["Shape", ...]
    success: float
    held_s: tuple[float, float]
    """The qubit-seconds that a pair takes at each end."""
    rounds: tuple[int, int]
    """Those that each end has had."""


def shapes(
    table: Table,
    room: Sequence[tuple[int, int]],
    modes: Sequence[int],
    options: PlannerOptions,
    target: float,
    slowest_s: float,
) -> list[Shape]:
    """The whole path's that meet the target, fastest first. Each is purer than the one before."""
    length, raw_states = len(table), table["state"].tolist()
    raw_times = (table["attempt_s"] / table["attempt_success"]).tolist()
    protocol = next((name for name in ("dejmps", "bbpssw") if name in options.protocols), None)
    circuits = [place for place, circuit in enumerate(CIRCUITS) if circuit.protocol == protocol]

    def paced(shape: Shape, start: int, end: int) -> Shape:
        """A pair that waits for the other of its round holds a qubit for half of the time."""
        ends = zip(shape.held_s, shape.rounds, (room[start][0], room[end - 1][1]), strict=True)
        least_s = max(held / (qubits - 0.5 * rounds) for held, rounds, qubits in ends)
        return shape._replace(seconds=least_s) if least_s > shape.seconds else shape

    def purified(shape: Shape, ops: list[Operation], start: int, end: int) -> Iterator[Shape]:
        enough = 1.0 - _ENOUGH * (1.0 - target) * (end - start) / length
        for _ in range(options.max_rounds if ops else 0):
            rounds = (shape.rounds[0] + 1, shape.rounds[1] + 1)
            if shape.state[0] > enough or rounds[0] >= room[start][0] or rounds[1] >= room[end - 1][1]:
                return
            waited = kept_after(ops[0].first, shape.seconds, (0.0, 0.0))
            tried = [
                (*apply(op, shape.state, shape.state, waited, 0.0), op, circuit)
                for op, circuit in zip(ops, circuits, strict=True)
            ]
            state, success, op, circuit = max(tried, key=lambda each: round(each[0][0], 9))
            if not success or 2.0 * shape.seconds / success > slowest_s:
                return
            left, right = ((2.0 * (held + op.gate_s) + op.herald_s) / success for held in shape.held_s)
            seconds = 2.0 * shape.seconds / success
            shape = Shape(seconds, state, PURIFY, circuit, (shape,), success, (left, right), rounds)
            yield (shape := paced(shape, start, end))

    def swapped(start: int, middle: int, end: int) -> Iterator[Shape]:
        op = _operation(table, TOGETHER, 0, start, middle, end)
        for left in best(start, middle):
            for right in best(middle, end):
                fast, slow = sorted((left.seconds, right.seconds))
                seconds = slow * (1.0 + (fast / slow) ** _SHARPNESS) ** (1.0 / _SHARPNESS) / op.success
                if seconds <= slowest_s:
                    news_s, state = op.gate_s + op.herald_s, maps.swap(left.state, right.state)
                    held_s = ((left.held_s[0] + news_s) / op.success, (right.held_s[1] + news_s) / op.success)
                    state = maps.decohere(
                        maps.misread(state, op.noise.right_misread) if op.noise.right_misread else state,
                        *op.kept,
                    )
                    rounds = (left.rounds[0], right.rounds[1])
                    yield Shape(seconds, state, TOGETHER, middle, (left, right), op.success, held_s, rounds)

    @cache
    def best(start: int, end: int) -> list[Shape]:
        if end - start == 1:
            raw_s = raw_times[start]
            found = [
                Shape(
                    raw_s / modes[start], raw_states[start], GENERATE, start, (), 1.0, (raw_s, raw_s), (0, 0)
                )
            ]
        else:
            found = [shape for middle in _splits(start, end) for shape in swapped(start, middle, end)]
        width = _WIDTH * (4 if end - start == length else 1)
        found = [paced(shape, start, end) for shape in _thinned(found, width)]
        ops = [_operation(table, PURIFY, circuit, start, start, end) for circuit in circuits]
        found += [more for shape in found for more in purified(shape, ops, start, end)]
        # Only a purification can lift a pair to the target, and only from above a half.
        least = target if end - start == length else min(target, 0.5)
        return _thinned([shape for shape in found if shape.state[0] >= least], width)

    return best(0, length)


@brief_kernel
def _operation(table: Table, kind: int, circuit: int, start: int, middle: int, end: int) -> Operation:
    return operation(table, kind, circuit, start, middle, end, 0, 1.0)


def _splits(start: int, end: int) -> range:
    middle = (start + end) // 2
    if end - start <= _EVERY_SPLIT:
        return range(start + 1, end)
    return range(middle - 1, middle + 2) if end - start <= _NEAR_SPLITS else range(middle, middle + 1)


def _thinned(found: list[Shape], width: int) -> list[Shape]:
    """Those that no other beats in both time and fidelity. Of those with similar times, the best stays."""
    front: list[Shape] = []
    for shape in sorted(found, key=lambda shape: (shape.seconds, -shape.state[0])):
        if not front or shape.state[0] > front[-1].state[0] + 1e-6:
            front.append(shape)
    grain, kept = 0.01, front
    while len(kept) > width:
        bins = {math.log(shape.seconds / front[0].seconds) // grain: shape for shape in front[1:]}
        grain, kept = 1.4 * grain, [front[0], *bins.values()]
    return kept
