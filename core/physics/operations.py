"""What a swap or a purification round costs on given hardware, and what it does to its inputs."""

import math
from typing import NamedTuple

from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics import maps
from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.physics.maps import SWAP

Decay = tuple[float, float]
"""A figure for the parity (ZZ) correlation, and one for the phase (XX and YY) correlations."""

WAIT_TOLERANCE = 1e-9
"""A wait equal to the cut-off passes, whatever the rounding."""


class Operation(NamedTuple):
    kind: int
    gate_s: float
    herald_s: float
    success: float
    kept: Decay
    """What gate noise and the ageing during the operation leave of the output."""
    first_hz: Decay
    second_hz: Decay


@helper
def raw_state(table: Table, link: int) -> Bell:
    return (table[link, 0], table[link, 1], table[link, 2], table[link, 3])


@helper
def decay_hz(table: Table, start: int, end: int) -> Decay:
    """Of a pair between two positions, each qubit held by the link on the pair's side."""
    return (
        table[start, hw.PARITY_HZ] + table[end - 1, hw.PARITY_HZ],
        table[start, hw.PHASE_HZ] + table[end - 1, hw.PHASE_HZ],
    )


@helper
def light_s(table: Table, start: int, end: int) -> float:
    before_last: float = table[end - 1, hw.LIGHT_FROM_START_S] - table[start, hw.LIGHT_FROM_START_S]
    return before_last + float(table[end - 1, hw.LIGHT_S])


@helper
def operation(table: Table, kind: int, start: int, middle: int, end: int, heralds: float) -> Operation:
    """The step of this kind on a span. Its news crosses the distance ``heralds`` times."""
    output_hz = first_hz = second_hz = decay_hz(table, start, end)
    if kind == SWAP:
        gate_s = max(table[middle - 1, hw.SWAP_S], table[middle, hw.SWAP_S])
        reliability = min(table[middle - 1, hw.SWAP_KEPT], table[middle, hw.SWAP_KEPT])
        success = min(table[middle - 1, hw.P_BSM], table[middle, hw.P_BSM])
        herald_s = heralds * max(light_s(table, start, middle), light_s(table, middle, end))
        first_hz, second_hz = decay_hz(table, start, middle), decay_hz(table, middle, end)
    else:
        kept, seconds = hw.PURIFY_KEPT, hw.PURIFY_S
        if kind == maps.DEJMPS_UNROTATED:
            kept, seconds = hw.UNROTATED_KEPT, hw.UNROTATED_S
        gate_s = max(table[start, seconds], table[end - 1, seconds])
        reliability = table[start, kept] * table[end - 1, kept]
        success = 1.0
        herald_s = heralds * light_s(table, start, end)
    parity = reliability * math.exp(-output_hz[0] * (gate_s + herald_s))
    phase = reliability * math.exp(-output_hz[1] * (gate_s + herald_s))
    return Operation(kind, gate_s, herald_s, success, (parity, phase), first_hz, second_hz)


@inlined
def apply(op: Operation, first: Bell, second: Bell, waited: Decay) -> tuple[Bell, float]:
    """The output and the chance of success, when waiting has left the fractions ``waited`` of an input.

    In a purification the first input waits. In a swap it makes no difference which one did.
    """
    if op.kind == SWAP:
        joined = maps.swap(first, second)
        return maps.decohere(joined, waited[0] * op.kept[0], waited[1] * op.kept[1]), op.success
    state, success = maps.purify(maps.decohere(first, waited[0], waited[1]), second, op.kind)
    return maps.decohere(state, op.kept[0], op.kept[1]), success
