"""What a step costs on given hardware, and what it does to its inputs."""

import math
from typing import NamedTuple

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.primitives import Four, bell
from apcd.core.kernels.records import Rows
from apcd.core.physics.hardware import End, LinkRow, Table
from apcd.core.physics.lines import LEFT_FIRST, PURIFY, RIGHT_FIRST, TO_CHECK, TOGETHER, Line
from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import (
    CHECK,
    CIRCUITS,
    DOUBLE,
    NO_TURN,
    Gates,
    RoundNoise,
    accepted,
    checked,
    in_memory,
    out_of_step,
    selected,
)
from apcd.protocol.plans.maps import Bell
from apcd.protocol.plans.tree import LEFT, RIGHT

Decay = tuple[float, float]
"""A figure for the parity (ZZ) correlation, and one for the phase (XX and YY) correlations."""

Ends = tuple[float, float]
"""A figure for a pair's left qubit, and one for its right."""

WAIT_TOLERANCE = 1e-9
"""A wait equal to the cut-off passes, whatever the rounding."""

_CHECKS = [each._replace(gates=each.gates._replace(part=CHECK)) for each in CIRCUITS[-TO_CHECK:]]
GATES = tuple(circuit.gates for circuit in (*CIRCUITS, *_CHECKS))
RAW_ONLY = tuple(circuit.raw_only for circuit in (*CIRCUITS, *_CHECKS))


class Memory(NamedTuple):
    """Of one qubit."""

    parity_hz: float
    phase_hz: float
    exponent: float
    per_attempt: float
    relax_hz: float


Memories = tuple[Memory, Memory]


class Storing(NamedTuple):
    """What storing does to a step's first input, beyond ``store_kept``."""

    errors: Bell
    turned: Decay
    """The shares of its decay that come in the turned basis."""
    success: float
    reverses: bool
    """Whether both qubits are turned, on a link whose phase is not locked."""


PLAIN_STORING = Storing(maps.PERFECT, (0.0, 0.0), 1.0, False)


class Operation(NamedTuple):
    kind: int
    gates: Gates
    gate_s: float
    herald_s: float
    """Until all the span's nodes have its result."""
    given_up_s: float
    """The same for the news of a cut-off, and with ``restart_s``."""
    lag_s: float
    """The end of ``store_s`` that is spent on telling the second input to start. It counts as waiting."""
    success: float
    noise: RoundNoise
    """A swap uses only ``right_misread``."""
    first: Memories
    second: Memories
    restart_s: float
    """Between a try that failed and the next."""
    storing: Storing
    store_s: float
    unflipped: Ends
    """What storing leaves of each first qubit's own Z, which EPL needs."""
    store_kept: Decay
    """What storing and its time leave of the first input. This and ``kept`` are of new qubits."""
    kept: Decay
    """What lumped gate noise and the ageing during the operation leave of the output."""


@helper
def raw_pair(link: LinkRow, alpha: float, in_phase: bool) -> tuple[Bell, float, float]:
    """The state, the chance that an attempt heralds it, and its bias. EPL sees its pairs ``in_phase``."""
    if alpha == 0.0:
        return bell(link.state), link.attempt_success, 0.0
    state, success, bias = maps.single_click(bell(link.state), alpha, link.transmission, link.p_dark)
    return maps.decohere(state, 1.0, 1.0 if in_phase else link.phase_kept), min(success, 1.0), bias


@inlined
def is_check(circuit: int) -> bool:
    return circuit >= len(GATES) - TO_CHECK


@inlined
def takes_raw_pairs(line: Line) -> bool:
    return line.kind == PURIFY and RAW_ONLY[line.circuit]


@inlined
def decay_hz(link: LinkRow) -> Decay:
    """Of a link's pair, where decay is exponential."""
    return (link.left.parity_hz + link.right.parity_hz, link.left.phase_hz + link.right.phase_hz)


@inlined
def light_s(table: Table, start: int, end: int) -> float:
    last = table[end - 1]
    return last.light_from_start_s - table[start].light_from_start_s + last.light_s


@inlined
def _slowest_s(table: Table, start: int, end: int) -> float:
    """The longest ``delay_s`` of the nodes within a span, without its ends."""
    slowest = 0.0
    for link in range(start + 1, end):
        slowest = max(slowest, table[link].left.delay_s)
    return slowest


@inlined
def _memory(end: End, disturbed: bool) -> Memory:
    per_attempt = end.decay_per_attempt if disturbed else 0.0
    return Memory(end.parity_hz, end.phase_hz, end.decay_exponent, per_attempt, end.relax_hz)


@inlined
def _qubit_exposure(memory: Memory, seconds: float, attempts: float) -> Decay:
    parity, phase, exponent, per_attempt, relax = memory
    if exponent == 1.0:
        return (parity * seconds, phase * seconds + per_attempt * attempts)
    timed = math.pow(phase * seconds, exponent) + 0.5 * relax * seconds
    return (timed if parity > 0.0 else relax * seconds, timed + math.pow(per_attempt * attempts, exponent))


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


@helper
def _aged(memories: Memories, age: Four, seconds: float, attempts: Ends) -> tuple[Four, Decay]:
    """Two qubits' seconds and attempts after a wait, and what they keep as a multiple of what new ones do."""
    parity = phase = 0.0
    for end in range(2):
        memory, old_s, borne = memories[end], age[end], age[2 + end]
        old, new = _qubit_exposure(memory, old_s, borne), _qubit_exposure(memory, seconds, attempts[end])
        both = _qubit_exposure(memory, old_s + seconds, borne + attempts[end])
        parity, phase = parity + old[0] + new[0] - both[0], phase + old[1] + new[1] - both[1]
    older = (age[0] + seconds, age[1] + seconds, age[2] + attempts[0], age[3] + attempts[1])
    return older, (math.exp(min(parity, 50.0)), math.exp(min(phase, 50.0)))  # By then nothing is left.


@inlined
def attempts_beside(kind: int, other: Ends) -> Ends:
    """The attempts at a waiting pair's nodes, from those at the other input's. In a swap they share one."""
    return other if kind == PURIFY else (other[1], other[0])


@helper
def operation(
    table: Table, kind: int, circuit: int, start: int, middle: int, end: int, stored: int, heralds: float
) -> Operation:
    """The step of this kind on a span, whose news crosses the distance ``heralds`` times.

    ``stored`` tells which qubits of its first input are in memory already.
    """
    near, far, gates = table[start].left, table[end - 1].right, GATES[circuit]
    output = first = second = (_memory(near, kind == PURIFY), _memory(far, kind == PURIFY))
    if kind == PURIFY:
        a, b, success = near.gates, far.gates, 1.0
        if gates.turn == NO_TURN:
            gate_s, reliability, turns = (
                max(a.unturned_s, b.unturned_s),
                a.unturned_kept * b.unturned_kept,
                1.0,
            )
        else:
            gate_s, reliability = max(a.round_s, b.round_s), a.round_kept * b.round_kept
            turns = a.turn_kept * b.turn_kept
        if gates.part == DOUBLE:  # It has the gates of two rounds, of which the second turns nothing.
            gate_s = max(a.round_s + a.unturned_s, b.round_s + b.unturned_s)
            reliability *= a.unturned_kept * b.unturned_kept
        elif gates.part == CHECK:
            gate_s, reliability, heralds = 0.0, 1.0, 0.0
        noise = RoundNoise(turns, a.cnot_kept * b.cnot_kept, a.p_meas, b.p_meas, a.skew, b.skew)
        light, inner = light_s(table, start, end), _slowest_s(table, start, end)
        quick, slow = min(near.delay_s, far.delay_s), max(near.delay_s, far.delay_s)
        herald_s, lag_s = heralds * (light + slow + max(quick, inner)), 0.0
        # Each end keeps the cut-off by its own clock, so only the nodes between them wait for a message.
        given_up_s = heralds * (light + quick + inner if end - start > 1 else light)
        stores, left_end, right_end = ~stored, near, far
    else:
        left_end, right_end = table[middle].left, table[middle - 1].right
        a, b, success = right_end.gates, left_end.gates, min(right_end.p_bsm, left_end.p_bsm)
        gate_s, reliability = max(a.swap_s, b.swap_s), min(a.swap_kept, b.swap_kept)
        noise = RoundNoise(1.0, 1.0, 0.0, max(a.p_meas, b.p_meas), 0.0, 0.0)
        light, own = max(light_s(table, start, middle), light_s(table, middle, end)), left_end.delay_s
        before, after = _slowest_s(table, start, middle), _slowest_s(table, middle, end)
        herald_s = given_up_s = heralds * (light + own + max(near.delay_s, before, after, far.delay_s))
        # A second side of one link starts as soon as this node asks. A longer one has to be told.
        links, told = (end - middle, after) if kind == LEFT_FIRST else (middle - start, before)
        lag_s = own + told if kind != TOGETHER and links > 1 else 0.0
        first, second = (output[0], _memory(right_end, True)), (_memory(left_end, True), output[1])
        if kind == RIGHT_FIRST:
            first, second = second, first
        stores = ~stored & (RIGHT if kind == LEFT_FIRST else LEFT if kind == RIGHT_FIRST else 0)

    left, store_s = (left_end.store_kept, left_end.store_s) if stores & LEFT else (1.0, 0.0)
    right, store_s = (
        (right_end.store_kept, max(store_s, right_end.store_s)) if stores & RIGHT else (1.0, store_s)
    )
    aged = kept_after(first, store_s, (0.0, 0.0)) if store_s else (1.0, 1.0)
    done = kept_after(output, gate_s + herald_s, (0.0, 0.0))
    kept, moved = (reliability * done[0], reliability * done[1]), left * right
    one, other = _storing(left_end, stores & LEFT), _storing(right_end, stores & RIGHT)
    shares = _turned_shares(first, one.turned, other.turned, table[middle - (kind == RIGHT_FIRST)])
    errors = maps.swap(one.errors, other.errors)
    if shares[1] > 0.0:  # Storing's own loss is no part of the decay that is shared out.
        errors, moved = maps.depolarize(errors, moved), 1.0
    reverses = one.turned[1] * other.turned[1] > table[start].phase_kept
    storing = Storing(errors, shares, one.success * other.success, reverses)
    unflipped = (left * maps.parity(one.errors), right * maps.parity(other.errors))
    restart_s = max(near.restart_s, far.restart_s, left_end.restart_s)
    store_kept = (moved * aged[0], moved * aged[1])
    return Operation(
        kind,
        gates,
        gate_s,
        herald_s,
        given_up_s + restart_s,
        lag_s,
        success,
        noise,
        first,
        second,
        restart_s,
        storing,
        store_s + lag_s,
        unflipped,
        store_kept,
        kept,
    )


@inlined
def keeping(op: Operation, first: Decay, output: Decay) -> Operation:
    """The step on older qubits, which keep these multiples of what new ones do."""
    store_kept = (op.store_kept[0] * first[0], op.store_kept[1] * first[1])
    return Operation(*(op[:-2] + (store_kept, (op.kept[0] * output[0], op.kept[1] * output[1]))))  # noqa: RUF005


@inlined
def output_memories(op: Operation) -> Memories:
    return (op.second[0], op.first[1]) if op.kind == RIGHT_FIRST else (op.first[0], op.second[1])


@inlined
def has_ages(op: Operation) -> bool:
    """Whether what a wait costs depends on a qubit's age."""
    (a, b), (c, d) = op.first, op.second
    return not a.exponent == b.exponent == c.exponent == d.exponent == 1.0


@helper
def on_ages(
    op: Operation, early: Four, late: Four, side: int, wait_s: float, attempts: Ends
) -> tuple[Decay, Decay, Four]:
    """What ``keeping`` needs when the input ``side`` is the early one and waits, and the output's age."""
    memories, none = op.second if side else op.first, (0.0, 0.0)
    age, stored = _aged(memories, early, op.store_s - op.lag_s, none)
    attempts = (attempts[0] * (memories[0].per_attempt > 0.0), attempts[1] * (memories[1].per_attempt > 0.0))
    age, waited = _aged(memories, age, op.lag_s + wait_s, attempts)
    if op.kind != PURIFY:
        left, right = (late, age) if side or op.kind == RIGHT_FIRST else (age, late)
        age = (left[0], right[1], left[2], right[3])
    age, done = _aged(output_memories(op), age, op.gate_s + op.herald_s, none)
    return (stored[0] * waited[0], stored[1] * waited[1]), done, age


@inlined
def operation_of(table: Table, lines: Rows[Line], step: int) -> Operation:
    line = lines[step]
    return operation(
        table, line.kind, line.circuit, line.start, line.middle, line.end, lines[line.first].stored, 1.0
    )


@inlined
def _storing(end: End, stores: int) -> Storing:
    turned = (1.0 * end.store_turns, 1.0 * end.store_turns)
    return Storing(bell(end.store_errors), turned, end.store_success, False) if stores else PLAIN_STORING


@inlined
def _turned_shares(memories: Memories, left: Decay, right: Decay, beside: LinkRow) -> Decay:
    """Where only one qubit is turned, the two are compared over the time of a raw pair."""
    if left[1] == right[1]:
        return left
    own, other = memories if left[1] else (memories[1], memories[0])
    attempts = 1.0 / beside.attempt_success
    a = _qubit_exposure(own, attempts * beside.attempt_s, attempts)
    b = _qubit_exposure(other, attempts * beside.attempt_s, attempts)
    return (a[0] / (a[0] + b[0] + 1e-300), a[1] / (a[1] + b[1] + 1e-300))


@inlined
def unstored_s(op: Operation) -> float:
    """From the first input's arrival to the next try, if storing fails."""
    return op.store_s - op.lag_s + op.herald_s + op.restart_s


@helper
def _unflipped(memories: Memories, seconds: float, before: Ends) -> Ends:
    left, right = _qubit_exposure(memories[0], seconds, 0.0), _qubit_exposure(memories[1], seconds, 0.0)
    return (before[0] * math.exp(-left[0]), before[1] * math.exp(-right[0]))


@inlined
def biases_after(op: Operation, first: float, second: float, wait_s: float) -> float:
    """What a round needs of its inputs' biases, once the first has been stored and has waited.

    EPL needs their product. Double selection needs the second's, which ``bias_of`` gave its check.
    """
    if not op.gates.only_ones:
        return second
    left, right = _unflipped(op.first, op.store_s + wait_s, op.unflipped)
    return 0.5 * (left + right) * (first * second)


@inlined
def _stored(op: Operation, first: Bell, waited: Decay) -> Bell:
    parity, phase = waited[0] * op.store_kept[0], waited[1] * op.store_kept[1]
    return in_memory(first, parity, phase, op.storing.turned, op.storing.errors)


@inlined
def bias_of(op: Operation, first: Bell, second: Bell, waited: Decay) -> float:
    """Of a step's output. Only a check has one: the number that ``checked`` gives beside its chances."""
    if op.gates.part != CHECK:
        return 0.0
    return checked(_stored(op, first, waited), second, op.gates.turn, op.noise)[1]


@inlined
def outcome(op: Operation, first: Bell, second: Bell, waited: Decay, biases: float) -> Bell:
    """The output weighted by its chance, when waiting has left the fractions ``waited`` of an input.

    It is the first that waits. In a swap it makes no difference which one did.
    """
    first = _stored(op, first, waited)
    if op.kind == PURIFY:
        if op.gates.part == CHECK:
            return checked(first, second, op.gates.turn, op.noise)[0]
        if op.gates.part == DOUBLE:
            kept = selected(first, second, biases, op.gates.turn, op.noise)
        else:
            shares = op.storing.turned
            if shares[1] > 0.0 and op.gates.only_ones:  # Dephasing then flips the qubits.
                parity, phase = waited[0] * op.store_kept[0] + 1e-300, waited[1] * op.store_kept[1]
                unflipped = math.sqrt(phase ** shares[1] / parity ** shares[0])
                biases *= unflipped
                if op.storing.reverses:
                    first = out_of_step(first, unflipped * op.unflipped[0], unflipped * op.unflipped[1])
            kept = accepted(first, second, op.gates, op.noise, biases)
        return maps.decohere(kept, op.kept[0], op.kept[1])
    joined = maps.swap(first, second)
    if op.noise.right_misread > 0.0:
        joined = maps.misread(joined, op.noise.right_misread)
    a, b, c, d = maps.decohere(joined, op.kept[0], op.kept[1])
    return (a * op.success, b * op.success, c * op.success, d * op.success)


@helper
def apply(op: Operation, first: Bell, second: Bell, waited: Decay, biases: float) -> tuple[Bell, float]:
    """The output, and the chance of success."""
    return maps.normalised(outcome(op, first, second, waited, biases))
