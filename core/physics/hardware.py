"""Links as the rows of numbers that the kernels read."""

import operator
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from apcd.core.network.link import FIBRE_KM_PER_S, Link
from apcd.core.network.options import PlannerOptions
from apcd.core.physics import maps

Table = NDArray[np.float64]
Indices = NDArray[np.int64]

# The first four columns are the raw pair's Bell weights. Decay rates are those of one stored qubit.
(
    ATTEMPT_S,
    ATTEMPT_SUCCESS,
    PARITY_HZ,
    PHASE_HZ,
    PURIFY_KEPT,
    PURIFY_S,
    UNROTATED_KEPT,
    UNROTATED_S,
    SWAP_KEPT,
    SWAP_S,
    P_BSM,
    QUBITS,
    LIGHT_S,
    LIGHT_FROM_START_S,
    COLUMNS,
) = range(4, 19)


class Hardware:
    """The table of one route. It encodes again only the links that have changed."""

    def __init__(self, options: PlannerOptions) -> None:
        self._gates = (options.purify_gates, (0, *options.purify_gates[1:]), options.swap_gates)
        self.links: Sequence[Link] = ()
        self.table: Table = np.empty((0, COLUMNS))

    def update(self, links: Sequence[Link]) -> Sequence[int]:
        """Take these values, and return the positions at which they differ from the last."""
        before, self.links = self.links, tuple(links)
        if len(before) == len(links):
            changed = [i for i, link in enumerate(links) if link is not before[i] and link != before[i]]
            if all(links[i].length_km == before[i].length_km for i in changed):
                for i in changed:
                    self.table[i, :LIGHT_FROM_START_S] = self._row(links[i])
                return changed
        self.table = np.array([(*self._row(link), 0.0) for link in links])
        np.cumsum(self.table[:-1, LIGHT_S], out=self.table[1:, LIGHT_FROM_START_S])
        return range(len(links))

    def _row(self, link: Link) -> list[float]:
        row = [*link.state, link.attempt_time_s, link.attempt_success]
        row += maps.qubit_decay_hz(link.t2_s, link.memory_noise == "dephasing")
        row += _gate_figures(
            (link.p1, link.p2, link.p_meas), (link.t_1q_s, link.t_2q_s, link.t_meas_s), self._gates
        )
        row += (link.p_bsm, link.memory_qubits, link.length_km / FIBRE_KM_PER_S)
        return row


@lru_cache(maxsize=4096)
def _gate_figures(
    errors: tuple[float, float, float],
    times: tuple[float, float, float],
    gates: tuple[tuple[int, int, int], ...],
) -> tuple[float, ...]:
    """The reliability and the duration of each operation. Most samples leave them as they were."""
    figures: list[float] = []
    for counts in gates:
        figures += (maps.gate_reliability(*errors, counts), sum(map(operator.mul, counts, times)))
    return tuple(figures)


def hardware_table(links: Sequence[Link], options: PlannerOptions) -> Table:
    hardware = Hardware(options)
    hardware.update(links)
    return hardware.table


def idealised(table: Table, *, gates: bool = False, memory: bool = False) -> Table:
    """A copy without gate noise, or without memory decay."""
    ideal = table.copy()
    if gates:
        ideal[:, [PURIFY_KEPT, UNROTATED_KEPT, SWAP_KEPT]] = 1.0
    if memory:
        ideal[:, [PARITY_HZ, PHASE_HZ]] = 0.0
    return ideal
