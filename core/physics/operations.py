"""What a step costs on given hardware, and what it does to its inputs."""

import math
from typing import NamedTuple

from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import FAR, Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.maps import EPL, LEFT_FIRST, RIGHT_FIRST, SWAP, RoundNoise

Decay = tuple[float, float]
"""A figure for the parity (ZZ) correlation, and one for the phase (XX and YY) correlations."""

Ends = tuple[float, float]
"""A figure for a pair's left qubit, and one for its right."""

Memory = tuple[float, float, float, float]
"""A qubit's two rates of decay, its exponent, and its dephasing by one attempt."""

Memories = tuple[Memory, Memory]

WAIT_TOLERANCE = 1e-9
"""A wait equal to the cut-off passes, whatever the rounding."""

# The bits that tell which of a pair's qubits are in memory.
LEFT, RIGHT = 1, 2


class Operation(NamedTuple):
    kind: int
    gate_s: float
    herald_s: float
    success: float
    kept: Decay
    """What lumped gate noise and the ageing during the operation leave of the output."""
    noise: RoundNoise
    """A swap uses only the last readout error."""
    first: Memories
    second: Memories
    store_s: float
    store_kept: Decay
    """What storing, and the time that it takes, leave of the first input."""
    unflipped: Ends
    """The same for each of its qubits' own Z, which EPL needs."""


@helper
def raw_pair(table: Table, link: int, alpha: float, for_epl: bool) -> tuple[Bell, float, float]:
    """The state, the chance that an attempt heralds it, and its bias."""
    state = (table[link, 0], table[link, 1], table[link, 2], table[link, 3])
    if alpha == 0.0:
        return state, table[link, hw.ATTEMPT_SUCCESS], 0.0
    state, success, bias = maps.single_click(
        state, alpha, table[link, hw.TRANSMISSION], table[link, hw.P_DARK]
    )
    return maps.decohere(state, 1.0, 1.0 if for_epl else table[link, hw.PHASE_KEPT]), min(success, 1.0), bias


@helper
def decay_hz(table: Table, start: int, end: int) -> Decay:
    """Of a pair between two positions, where decay is exponential."""
    return (
        table[start, hw.PARITY_HZ] + table[end - 1, hw.PARITY_HZ + FAR],
        table[start, hw.PHASE_HZ] + table[end - 1, hw.PHASE_HZ + FAR],
    )


@inlined
def light_s(table: Table, start: int, end: int) -> float:
    before_last: float = table[end - 1, hw.LIGHT_FROM_START_S] - table[start, hw.LIGHT_FROM_START_S]
    return before_last + float(table[end - 1, hw.LIGHT_S])


@inlined
def _memory(table: Table, link: int, end: int, disturbed: bool) -> Memory:
    per_attempt = table[link, hw.PER_ATTEMPT + end] if disturbed else 0.0
    parity_hz, phase_hz = table[link, hw.PARITY_HZ + end], table[link, hw.PHASE_HZ + end]
    return (parity_hz, phase_hz, table[link, hw.EXPONENT + end], per_attempt)


@inlined
def _qubit_exposure(memory: Memory, seconds: float, attempts: float) -> Decay:
    parity, phase, exponent, per_attempt = memory
    if exponent == 1.0:
        return (parity * seconds, phase * seconds + per_attempt * attempts)
    timed = math.pow(phase * seconds, exponent)
    return (timed if parity > 0.0 else 0.0, timed + math.pow(per_attempt * attempts, exponent))


@inlined
def exposure(memories: Memories, seconds: float, attempts: Ends) -> Decay:
    """Of a pair that waits this long, while its two nodes make so many attempts."""
    left = _qubit_exposure(memories[0], seconds, attempts[0])
    right = _qubit_exposure(memories[1], seconds, attempts[1])
    return (left[0] + right[0], left[1] + right[1])


@helper
def kept_after(memories: Memories, seconds: float, attempts: Ends) -> Decay:
    parity, phase = exposure(memories, seconds, attempts)
    kept = math.exp(-phase)
    return (kept if parity == phase else 1.0 if parity == 0.0 else math.exp(-parity), kept)


@inlined
def attempts_beside(kind: int, other: Ends) -> Ends:
    """The attempts at a waiting pair's nodes, from those at the other input's. In a swap they share one."""
    return other if kind < SWAP else (other[1], other[0])


@inlined
def stored_after(kind: int, first: int, second: int) -> int:
    if kind < SWAP:
        return LEFT | RIGHT
    return second & LEFT | first & RIGHT if kind == RIGHT_FIRST else first & LEFT | second & RIGHT


@helper
def operation(
    table: Table, kind: int, start: int, middle: int, end: int, stored: int, heralds: float
) -> Operation:
    """The step of this kind on a span, whose news crosses the distance ``heralds`` times.

    ``stored`` tells which qubits of its first input are in memory already.
    """
    last = end - 1
    output = first = second = (_memory(table, start, 0, kind < SWAP), _memory(table, last, FAR, kind < SWAP))
    if kind < SWAP:
        plain = kind == maps.DEJMPS_UNROTATED or kind == EPL
        kept, seconds = (hw.UNROTATED_KEPT, hw.UNROTATED_S) if plain else (hw.PURIFY_KEPT, hw.PURIFY_S)
        gate_s = max(table[start, seconds], table[last, seconds + FAR])
        reliability, success = table[start, kept] * table[last, kept + FAR], 1.0
        rotated = 1.0 if plain else table[start, hw.ROTATION_KEPT] * table[last, hw.ROTATION_KEPT + FAR]
        cnots = table[start, hw.CNOT_KEPT] * table[last, hw.CNOT_KEPT + FAR]
        noise = (rotated, cnots, table[start, hw.P_MEAS], table[last, hw.P_MEAS + FAR])
        herald_s = heralds * light_s(table, start, end)
        stores, left_link, right_link = ~stored, start, last
    else:
        before = middle - 1
        gate_s = max(table[before, hw.SWAP_S + FAR], table[middle, hw.SWAP_S])
        reliability = min(table[before, hw.SWAP_KEPT + FAR], table[middle, hw.SWAP_KEPT])
        success = min(table[before, hw.P_BSM + FAR], table[middle, hw.P_BSM])
        noise = (1.0, 1.0, 0.0, max(table[before, hw.P_MEAS + FAR], table[middle, hw.P_MEAS]))
        herald_s = heralds * max(light_s(table, start, middle), light_s(table, middle, end))
        first = (output[0], _memory(table, before, FAR, True))
        second = (_memory(table, middle, 0, True), output[1])
        if kind == RIGHT_FIRST:
            first, second = second, first
        stores = ~stored & (RIGHT if kind == LEFT_FIRST else LEFT if kind == RIGHT_FIRST else 0)
        left_link, right_link = middle, before

    left = right = 1.0
    store_s = 0.0
    if stores & LEFT:
        left, store_s = table[left_link, hw.STORE_KEPT], table[left_link, hw.STORE_S]
    if stores & RIGHT:
        right = table[right_link, hw.STORE_KEPT + FAR]
        store_s = max(store_s, table[right_link, hw.STORE_S + FAR])
    aged = kept_after(first, store_s, (0.0, 0.0)) if store_s else (1.0, 1.0)
    done = kept_after(output, gate_s + herald_s, (0.0, 0.0))
    after, moved = (reliability * done[0], reliability * done[1]), left * right
    unflipped = _unflipped(first, store_s, (left, right)) if kind == EPL else (1.0, 1.0)
    store_kept = (moved * aged[0], moved * aged[1])
    return Operation(
        kind, gate_s, herald_s, success, after, noise, first, second, store_s, store_kept, unflipped
    )


@helper
def _unflipped(memories: Memories, seconds: float, before: Ends) -> Ends:
    left, right = _qubit_exposure(memories[0], seconds, 0.0), _qubit_exposure(memories[1], seconds, 0.0)
    return (before[0] * math.exp(-left[0]), before[1] * math.exp(-right[0]))


@inlined
def biases_after(op: Operation, biases: float, wait_s: float) -> float:
    """The product of an EPL round's two biases, once its first input has been stored and has waited."""
    if op.kind != EPL:
        return 0.0
    left, right = _unflipped(op.first, wait_s, op.unflipped)
    return 0.5 * (left + right) * biases


@inlined
def outcome(op: Operation, first: Bell, second: Bell, waited: Decay, biases: float) -> Bell:
    """The output weighted by its chance, when waiting has left the fractions ``waited`` of an input.

    It is the first that waits. In a swap it makes no difference which one did.
    """
    first = maps.decohere(first, waited[0] * op.store_kept[0], waited[1] * op.store_kept[1])
    if op.kind < SWAP:
        return maps.decohere(maps.accepted(first, second, op.kind, op.noise, biases), op.kept[0], op.kept[1])
    joined = maps.swap(first, second)
    if op.noise[3] > 0.0:
        joined = maps.misread(joined, op.noise[3])
    a, b, c, d = maps.decohere(joined, op.kept[0], op.kept[1])
    return (a * op.success, b * op.success, c * op.success, d * op.success)


@helper
def apply(op: Operation, first: Bell, second: Bell, waited: Decay, biases: float) -> tuple[Bell, float]:
    """The output, and the chance of success."""
    return maps.normalised(outcome(op, first, second, waited, biases))
