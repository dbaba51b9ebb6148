"""Monte Carlo execution of a plan, event by event. It makes none of the grid's approximations.

A step's inputs are drawn one after the other even where they run side by side, which is sound as they are
independent. Each step is in progress at most once at a time, so it has one frame, and the run can pause.
"""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np

from apcd.core.kernels.jit import helper, kernel
from apcd.core.kernels.primitives import State, bell, get, put, set_bell
from apcd.core.kernels.records import Floats, Rows, new_rows
from apcd.core.physics.hardware import Table, at_ends
from apcd.core.physics.lines import GENERATE, PURIFY, RIGHT_FIRST, TOGETHER, Encoded, Line
from apcd.core.physics.operations import (
    WAIT_TOLERANCE,
    Ends,
    apply,
    bias_of,
    biases_after,
    has_ages,
    keeping,
    kept_after,
    on_ages,
    operation_of,
    raw_pair,
    takes_raw_pairs,
    unstored_s,
)

# Random numbers at a time: few for a short run, and never so many that Ctrl-C has to wait.
_FIRST_DRAW, _LARGEST_DRAW = 1 << 14, 1 << 20
_NOT_YET = -1.0
_BURSTS = 4096
"""Far more than a link makes while one pair waits."""


class _Frame:
    """A step in progress. Times count from the start of the present try of the last step."""

    first: State
    """Of the first input, once ``first_s`` is no longer ``_NOT_YET``."""
    first_s: float
    bias: float
    age: Annotated[Floats, 1, 4]
    elapsed_s: float
    try_from_s: float
    store_s: float
    caller: int


class _Burst:
    from_s: float
    to_s: float


class _Attempts:
    """Where attempts disturb memory, a link has a ring of its latest bursts of them."""

    count: int
    bursts: Annotated[Rows[_Burst], _BURSTS]


@helper
def _busy_s(link: _Attempts, from_s: float, to_s: float) -> float:
    busy_s = 0.0
    for n in range(link.count - 1, max(link.count - _BURSTS - 1, -1), -1):
        burst = link.bursts[n % _BURSTS]
        if burst.to_s <= from_s:
            break
        busy_s += max(min(burst.to_s, to_s) - max(burst.from_s, from_s), 0.0)
    return busy_s


@helper
def _stop(link: _Attempts, at_s: float) -> None:
    """Take back the attempts that were drawn beyond the moment at which they are called off."""
    while link.count:
        burst = link.bursts[(link.count - 1) % _BURSTS]
        if burst.from_s < at_s:
            burst.to_s = min(burst.to_s, at_s)
            return
        link.count -= 1


@helper
def _attempts_beside(
    table: Table, line: Line, log: Rows[_Attempts], first_waits: bool, from_s: float, to_s: float
) -> Ends:
    """Those that the nodes of a waiting pair make for the other input of this step."""
    if len(log) == 0:
        return (0.0, 0.0)
    left, right = line.start, line.end - 1
    if line.kind != PURIFY:
        left = right = line.middle if first_waits and line.kind != RIGHT_FIRST else line.middle - 1
    return (
        _busy_s(log[left], from_s, to_s) / table[left].attempt_s,
        _busy_s(log[right], from_s, to_s) / table[right].attempt_s,
    )


@kernel
def _execute(
    table: Table,
    lines: Rows[Line],
    settings: Floats,
    uniforms: Floats,
    frames: Rows[_Frame],
    log: Rows[_Attempts],
    step: int,
    states: Floats,
    times: Floats,
) -> tuple[int, int]:
    """Run until ``states`` and ``times`` are full or the random numbers run low.

    Returns the number of pairs delivered, and the ``step`` to go on from. It is -1 between pairs.
    """
    count, drawn, last = 0, 0, len(lines) - 1
    for i in range(len(lines)):
        frames[i].store_s = 0.0 if lines[i].kind == GENERATE else operation_of(table, lines, i).store_s
    # Between two raw pairs, each step on the way up draws at most once.
    while count < len(times) and drawn + len(lines) < len(uniforms):
        if step < 0:
            step, frame = last, frames[last]
            frame.elapsed_s, frame.try_from_s, frame.first_s, frame.caller = 0.0, 0.0, _NOT_YET, -1
        if step == last and frames[step].first_s == _NOT_YET:
            for link in log:
                link.count = 0
        while lines[step].kind != GENERATE:
            caller, above, line = step, frames[step], lines[step]
            waiting = above.first_s != _NOT_YET
            step = line.second if waiting else line.first
            frame, in_turn = frames[step], waiting and line.kind != TOGETHER
            frame.try_from_s = above.try_from_s + above.first_s if in_turn else above.try_from_s
            frame.elapsed_s, frame.first_s, frame.caller = 0.0, _NOT_YET, caller

        position, caller = lines[step].start, frames[step].caller
        state, success, bias = raw_pair(
            table[position], settings[step], caller >= 0 and takes_raw_pairs(lines[caller])
        )
        attempt_s = table[position].attempt_s
        seconds = attempt_s * (1.0 + np.floor(math.log1p(-uniforms[drawn]) / np.log1p(-success)))
        drawn += 1
        if len(log):
            burst, from_s = log[position].bursts[log[position].count % _BURSTS], frames[step].try_from_s
            burst.from_s, burst.to_s, log[position].count = from_s, from_s + seconds, log[position].count + 1
        step, age = caller, (0.0, 0.0, 0.0, 0.0)
        while step >= 0:
            frame, line = frames[step], lines[step]
            if frame.first_s == _NOT_YET:
                set_bell(frame.first, state)
                put(frame.age, 0, age)
                frame.first_s, frame.bias = seconds + frame.store_s, bias
                break
            op, waits_from, wait = operation_of(table, lines, step), frame.first_s, seconds
            first_waits = op.kind != TOGETHER or frame.first_s < seconds
            if op.kind == TOGETHER:
                waits_from, wait = min(frame.first_s, seconds), abs(frame.first_s - seconds)
            since_s, cutoff_s, success = frame.try_from_s + waits_from, settings[step] - op.lag_s, 0.0
            is_stored = uniforms[drawn] < op.storing.success  # The same draw then decides the step.
            if not is_stored or wait > cutoff_s + WAIT_TOLERANCE * attempt_s:
                took_s = waits_from + (cutoff_s + op.given_up_s if is_stored else unstored_s(op) - op.store_s)
                drawn += op.storing.success < 1.0
                for link in log[line.start : line.end]:
                    _stop(link, since_s + cutoff_s if is_stored else since_s)
            else:
                attempts = _attempts_beside(table, line, log, first_waits, since_s, since_s + wait)
                waited = kept_after(op.first if first_waits else op.second, op.lag_s + wait, attempts)
                if has_ages(op):
                    early, late = (get(frame.age, 0), age) if first_waits else (age, get(frame.age, 0))
                    before, after, age = on_ages(op, early, late, 1 - first_waits, wait, attempts)
                    op = keeping(op, before, after)
                first, biases = bell(frame.first), biases_after(op, frame.bias, bias, wait)
                bias = bias_of(op, first, state, waited)
                state, success = apply(op, first, state, waited, biases)
                took_s, drawn = waits_from + wait + op.gate_s + op.herald_s, drawn + 1
                success *= op.storing.success
                took_s += op.restart_s if uniforms[drawn - 1] >= success else 0.0
            frame.elapsed_s, frame.first_s = frame.elapsed_s + took_s, _NOT_YET
            frame.try_from_s += 0.0 if step == last else took_s
            if uniforms[drawn - 1] >= success:
                break
            seconds, step = frame.elapsed_s, frame.caller
        if step < 0:
            put(states, count, state)
            times[count], count = seconds, count + 1
    return count, step


def fill(
    table: Table, encoded: Encoded, random: np.random.Generator, states: Floats, seconds: Floats
) -> Iterator[tuple[int, int]]:
    """Deliver a pair into each row. It pauses often, with the further pairs and the draws that they took."""
    frames = new_rows(_Frame, len(encoded.lines))
    log = new_rows(_Attempts, len(table) if at_ends(table, "decay_per_attempt").any() else 0)
    step, draws = -1, _FIRST_DRAW
    while len(seconds):
        uniforms = random.random(draws + len(frames))
        count, step = _execute(table, *encoded, uniforms, frames, log, step, states, seconds)
        yield count, draws
        states, seconds, draws = states[count:], seconds[count:], min(2 * draws, _LARGEST_DRAW)
