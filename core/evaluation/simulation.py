"""Monte Carlo execution of a plan, event by event. It makes none of the predictor's approximations.

A step's inputs are drawn one after the other even where they run side by side, which is sound as they are
independent. Each step is in progress at most once at a time, so it has one frame, and the run can pause.
"""

import math

import numpy as np

from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.maps import EPL, GENERATE, LEFT_FIRST, SWAP
from apcd.core.physics.operations import (
    WAIT_TOLERANCE,
    Ends,
    Operation,
    apply,
    biases_after,
    kept_after,
    operation,
    raw_pair,
)
from apcd.core.physics.primitives import get, put
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START, STORED, Program

# A frame: the state of the first input once it is there, then these. A delivered pair has the first five.
# Times count from the start of the present try of the last step.
ELAPSED_S, _TRY_FROM_S, _FIRST_S, _BIAS, _STORE_S, _CALLER, _FRAME_COLUMNS = range(4, 11)
_NOT_YET = -1.0

# Where attempts disturb memory, a link has a ring of its latest runs of attempts, then their count.
_FROM_S, _TO_S = range(2)
_RUNS = 4096


@helper
def _busy_s(runs: Table, from_s: float, to_s: float) -> float:
    busy_s, count = 0.0, int(runs[-1, 0])
    for n in range(count - 1, max(count - len(runs), -1), -1):
        run = n % (len(runs) - 1)
        if runs[run, _TO_S] <= from_s:
            break
        busy_s += max(min(runs[run, _TO_S], to_s) - max(runs[run, _FROM_S], from_s), 0.0)
    return busy_s


@helper
def _stop(runs: Table, at_s: float) -> None:
    """Take back the attempts that were drawn beyond the moment at which they are called off."""
    while runs[-1, 0] > 0.0:
        run = (int(runs[-1, 0]) - 1) % (len(runs) - 1)
        if runs[run, _FROM_S] < at_s:
            runs[run, _TO_S] = min(runs[run, _TO_S], at_s)
            return
        runs[-1, 0] -= 1.0


@helper
def _operation(table: Table, code: Indices, step: int) -> Operation:
    start, middle, end = code[step, START], code[step, MIDDLE], code[step, END]
    return operation(table, code[step, KIND], start, middle, end, code[code[step, FIRST], STORED], 1.0)


@helper
def _attempts_beside(
    table: Table, line: Indices, runs: Table, first_waits: bool, from_s: float, to_s: float
) -> Ends:
    """Those that the nodes of a waiting pair make for the other input of this line of the program."""
    if len(runs) == 0:
        return (0.0, 0.0)
    left, right = line[START], line[END] - 1
    if line[KIND] >= SWAP:
        left = right = line[MIDDLE] if first_waits and line[KIND] <= LEFT_FIRST else line[MIDDLE] - 1
    return (
        _busy_s(runs[left], from_s, to_s) / table[left, hw.ATTEMPT_S],
        _busy_s(runs[right], from_s, to_s) / table[right, hw.ATTEMPT_S],
    )


@kernel
def _execute(
    table: Table,
    code: Indices,
    settings: Table,
    uniforms: Table,
    frames: Table,
    runs: Table,
    step: int,
    delivered: Table,
) -> tuple[int, int]:
    """Run until ``delivered`` is full or the random numbers run low.

    Returns the number of pairs delivered, and the ``step`` to go on from. It is -1 between pairs.
    """
    count = drawn = 0
    last, logged = len(code) - 1, len(runs)
    for i in range(len(code)):
        frames[i, _STORE_S] = 0.0 if code[i, KIND] == GENERATE else _operation(table, code, i).store_s
    # Between two raw pairs, each step on the way up draws at most once.
    while count < len(delivered) and drawn + len(code) < len(uniforms):
        if step < 0:
            step = last
            frames[step, ELAPSED_S], frames[step, _TRY_FROM_S] = 0.0, 0.0
            frames[step, _FIRST_S], frames[step, _CALLER] = _NOT_YET, -1.0
        if step == last and frames[step, _FIRST_S] == _NOT_YET:
            for link in range(logged):
                runs[link, -1, 0] = 0.0
        while code[step, KIND] != GENERATE:
            caller, waiting = step, frames[step, _FIRST_S] != _NOT_YET
            step, from_s = code[caller, SECOND if waiting else FIRST], frames[caller, _TRY_FROM_S]
            in_turn = waiting and code[caller, KIND] != SWAP
            frames[step, _TRY_FROM_S] = from_s + frames[caller, _FIRST_S] if in_turn else from_s
            frames[step, ELAPSED_S], frames[step, _FIRST_S], frames[step, _CALLER] = 0.0, _NOT_YET, caller

        link, caller = code[step, START], int(frames[step, _CALLER])
        state, success, bias = raw_pair(
            table, link, settings[step], caller >= 0 and code[caller, KIND] == EPL
        )
        attempt_s = table[link, hw.ATTEMPT_S]
        seconds = attempt_s * (1.0 + np.floor(math.log1p(-uniforms[drawn]) / np.log1p(-success)))
        drawn += 1
        if logged:
            run, from_s = int(runs[link, -1, 0]) % _RUNS, frames[step, _TRY_FROM_S]
            runs[link, run, _FROM_S], runs[link, run, _TO_S] = from_s, from_s + seconds
            runs[link, -1, 0] += 1.0
        step = caller
        while step >= 0:
            first_s = frames[step, _FIRST_S]
            if first_s == _NOT_YET:
                put(frames, step, state)
                frames[step, _FIRST_S], frames[step, _BIAS] = seconds + frames[step, _STORE_S], bias
                break
            op, waits_from, wait = _operation(table, code, step), first_s, seconds
            first_waits = op.kind != SWAP or first_s < seconds
            if op.kind == SWAP:
                waits_from, wait = min(first_s, seconds), abs(first_s - seconds)
            since_s, success = frames[step, _TRY_FROM_S] + waits_from, 0.0
            if wait > settings[step] + WAIT_TOLERANCE * attempt_s:
                took_s = waits_from + settings[step] + op.herald_s
                for each in range(code[step, START], min(code[step, END], logged)):
                    _stop(runs[each], since_s + settings[step])
            else:
                attempts = _attempts_beside(table, code[step], runs, first_waits, since_s, since_s + wait)
                waited = kept_after(op.first if first_waits else op.second, wait, attempts)
                biases = biases_after(op, frames[step, _BIAS] * bias, wait)
                state, success = apply(op, get(frames, step), state, waited, biases)
                took_s, drawn = waits_from + wait + op.gate_s + op.herald_s, drawn + 1
            frames[step, ELAPSED_S], frames[step, _FIRST_S] = frames[step, ELAPSED_S] + took_s, _NOT_YET
            frames[step, _TRY_FROM_S] += 0.0 if step == last else took_s
            if uniforms[drawn - 1] >= success:
                break
            seconds, step = frames[step, ELAPSED_S], int(frames[step, _CALLER])
        if step < 0:
            put(delivered, count, state)
            delivered[count, ELAPSED_S] = seconds
            count += 1
    return count, step


class Simulation:
    """A run of one plan, which proceeds in bounded bursts."""

    def __init__(self, table: Table, program: Program, pairs: int, random: np.random.Generator) -> None:
        self._table, self._program, self._random = table, program, random
        self._frames = np.empty((len(program.code), _FRAME_COLUMNS))
        self._runs = np.zeros((len(table) * table[:, hw.at_both_ends(hw.PER_ATTEMPT)].any(), _RUNS + 1, 2))
        self._pairs = np.empty((pairs, ELAPSED_S + 1))
        self._step = -1
        self.delivered = 0

    def run(self, draws: int) -> int:
        """Spend about this many random numbers, and return how many more pairs that delivered."""
        uniforms = self._random.random(draws + len(self._frames))
        room = self._pairs[self.delivered :]
        count, self._step = _execute(
            self._table, *self._program, uniforms, self._frames, self._runs, self._step, room
        )
        self.delivered += count
        return count

    @property
    def states(self) -> Table:
        return self._pairs[: self.delivered, :4]

    @property
    def seconds(self) -> Table:
        return self._pairs[: self.delivered, ELAPSED_S]
