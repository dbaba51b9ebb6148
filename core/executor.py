"""A Monte Carlo run of one plan, which proceeds in bounded bursts."""

import numpy as np

from apcd.core.hardware import Table
from apcd.core.kernels import executor
from apcd.core.program import Program


class Executor:
    def __init__(self, table: Table, program: Program, pairs: int, random: np.random.Generator) -> None:
        self._table, self._program, self._random = table, program, random
        self._frames = np.empty((len(program.code), executor.FRAME_COLUMNS))
        self._pairs = np.empty((pairs, executor.ELAPSED_S + 1))
        self._step = -1
        self.delivered = 0

    def run(self, draws: int) -> int:
        """Spend about this many random numbers, and return how many more pairs that delivered."""
        uniforms = self._random.random(draws + len(self._frames))
        room = self._pairs[self.delivered :]
        count, self._step = executor.execute(
            self._table, *self._program, uniforms, self._frames, self._step, room
        )
        self.delivered += count
        return count

    @property
    def states(self) -> Table:
        return self._pairs[: self.delivered, :4]

    @property
    def seconds(self) -> Table:
        return self._pairs[: self.delivered, executor.ELAPSED_S]
