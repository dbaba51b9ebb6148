"""Monte Carlo execution of a plan, event by event. It makes none of the predictor's approximations.

A step's inputs are drawn one after the other even where they run side by side, which is sound as they are
independent. Each step is in progress at most once at a time, so it has one frame, and the run can pause.
"""

import math

import numpy as np

from apcd.core.network.link import Bell
from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Indices, Table
from apcd.core.physics.jit import helper, kernel
from apcd.core.physics.maps import GENERATE, SWAP
from apcd.core.physics.operations import WAIT_TOLERANCE, apply, operation, raw_state
from apcd.core.plans.program import END, FIRST, KIND, MIDDLE, SECOND, START, Program

# A frame: the state of the first input once it is there, then these. A delivered pair has the first five.
ELAPSED_S, FIRST_S, CALLER, FRAME_COLUMNS = range(4, 8)

_NOT_YET = -1.0


@helper
def _write(rows: Table, row: int, state: Bell) -> None:
    rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3] = state


@helper
def _enter(frames: Table, step: int, caller: int) -> int:
    frames[step, ELAPSED_S], frames[step, FIRST_S], frames[step, CALLER] = 0.0, _NOT_YET, caller
    return step


@kernel
def _execute(
    table: Table, code: Indices, cutoffs: Table, uniforms: Table, frames: Table, step: int, delivered: Table
) -> tuple[int, int]:
    """Run until ``delivered`` is full or the random numbers run low.

    Returns the number of pairs delivered, and the ``step`` to go on from. It is -1 between pairs.
    """
    count = drawn = 0
    # Between two raw pairs, each step on the way up draws at most once.
    while count < len(delivered) and drawn + len(code) < len(uniforms):
        if step < 0:
            step = _enter(frames, len(code) - 1, -1)
        while code[step, KIND] != GENERATE:
            step = _enter(frames, code[step, FIRST if frames[step, FIRST_S] == _NOT_YET else SECOND], step)

        link = code[step, START]
        attempts = 1.0 + np.floor(math.log1p(-uniforms[drawn]) / np.log1p(-table[link, hw.ATTEMPT_SUCCESS]))
        state, seconds = raw_state(table, link), attempts * table[link, hw.ATTEMPT_S]
        drawn += 1
        step = int(frames[step, CALLER])
        while step >= 0:
            first_s = frames[step, FIRST_S]
            if first_s == _NOT_YET:
                _write(frames, step, state)
                frames[step, FIRST_S] = seconds
                break
            frames[step, FIRST_S] = _NOT_YET
            op = operation(
                table, code[step, KIND], code[step, START], code[step, MIDDLE], code[step, END], 1.0
            )
            waits_from, wait, hz = first_s, seconds, op.first_hz
            if op.kind == SWAP:
                waits_from, wait = min(first_s, seconds), abs(first_s - seconds)
                hz = op.first_hz if first_s < seconds else op.second_hz
            if wait > cutoffs[step] + WAIT_TOLERANCE * table[link, hw.ATTEMPT_S]:
                frames[step, ELAPSED_S] += waits_from + cutoffs[step] + op.herald_s
                break
            first = (frames[step, 0], frames[step, 1], frames[step, 2], frames[step, 3])
            state, success = apply(op, first, state, (math.exp(-hz[0] * wait), math.exp(-hz[1] * wait)))
            frames[step, ELAPSED_S] += waits_from + wait + op.gate_s + op.herald_s
            drawn += 1
            if uniforms[drawn - 1] >= success:
                break
            seconds, step = frames[step, ELAPSED_S], int(frames[step, CALLER])
        if step < 0:
            _write(delivered, count, state)
            delivered[count, ELAPSED_S] = seconds
            count += 1
    return count, step


class Simulation:
    """A run of one plan, which proceeds in bounded bursts."""

    def __init__(self, table: Table, program: Program, pairs: int, random: np.random.Generator) -> None:
        self._table, self._program, self._random = table, program, random
        self._frames = np.empty((len(program.code), FRAME_COLUMNS))
        self._pairs = np.empty((pairs, ELAPSED_S + 1))
        self._step = -1
        self.delivered = 0

    def run(self, draws: int) -> int:
        """Spend about this many random numbers, and return how many more pairs that delivered."""
        uniforms = self._random.random(draws + len(self._frames))
        room = self._pairs[self.delivered :]
        count, self._step = _execute(self._table, *self._program, uniforms, self._frames, self._step, room)
        self.delivered += count
        return count

    @property
    def states(self) -> Table:
        return self._pairs[: self.delivered, :4]

    @property
    def seconds(self) -> Table:
        return self._pairs[: self.delivered, ELAPSED_S]
