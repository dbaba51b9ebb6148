"""Ladders of plans with one shape. Each rung is faster than the one below, and its pairs are older."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from apcd.core.models.stream.stages import MAX_QUBITS
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table, at_ends
from apcd.core.physics.lines import GENERATE, TOGETHER
from apcd.core.search.streaming.shapes import Shape
from apcd.protocol.plans.circuits import CIRCUITS
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap, Take

_LEAST_WORTH = 2e-4  # A qubit that saves less idle time than this would not show in a run.
_MOST_SPARE_PAIRS = 24  # A longer buffer adds little rate, and its pairs age.


class _End(NamedTuple):
    """What the flow asks of one end of a link."""

    rounds: int
    busy: float
    """The qubits that attempt or wait for news, on average, at the shape's full rate."""
    load: float
    """The part of the link's raw rate that is needed."""
    flow_hz: float


class Layout:
    """A shape on a route, with the order in which its buffers are best enlarged."""

    def __init__(self, route: Route, table: Table, shape: Shape, modes: Sequence[int]) -> None:
        self.shape, self._route, self._table, self._modes = shape, route, table, modes
        self._start_s, self._light_s = table["light_from_start_s"].tolist(), table["light_s"].tolist()
        self._delays_s = at_ends(table, "delay_s").tolist()
        self._ends: dict[tuple[int, int], _End] = {}
        self._survey(shape, 0, len(table), 1.0 / shape.seconds, (0, 0), (0.0, 0.0))
        self._least = [[self._ends[link, side].rounds + 1 for side in (0, 1)] for link in range(len(table))]
        self._additions = list(self._affordable(sorted(self._worths(), reverse=True)))
        self.rungs = len(self._additions) + 1
        self.lean = sum(worth >= 0.5 for worth, _, _ in self._additions)
        """The rung at which no end lacks qubits on average, but none has any to spare."""

    def _survey(
        self,
        shape: Shape,
        start: int,
        end: int,
        flow_hz: float,
        rounds: tuple[int, int],
        busy: tuple[float, float],
    ) -> None:
        tries_hz = flow_hz / shape.success
        news_s = self._start_s[end - 1] - self._start_s[start] + self._light_s[end - 1]
        news_s += self._delays_s[start][0] + self._delays_s[end - 1][1]
        if shape.kind == GENERATE:
            for side in (0, 1):
                held = busy[side] + flow_hz * shape.held_s[side]
                self._ends[start, side] = _End(
                    rounds[side], held, flow_hz * shape.seconds, flow_hz / 2 ** rounds[side]
                )
        elif shape.kind == TOGETHER:
            left, right = shape.inputs
            news = tries_hz * news_s
            self._survey(left, start, shape.place, tries_hz, (rounds[0], 0), (busy[0] + news, 0.0))
            self._survey(right, shape.place, end, tries_hz, (0, rounds[1]), (0.0, busy[1] + news))
        else:
            held = tries_hz * news_s + 0.5
            deeper, more = (rounds[0] + 1, rounds[1] + 1), (busy[0] + held, busy[1] + held)
            self._survey(shape.inputs[0], start, end, 2.0 * tries_hz, deeper, more)

    def _worths(self) -> Iterator[tuple[float, int, int]]:
        """Of each further qubit: how much less often its link leaves the others waiting, as in a queue."""
        decay_hz, owned = (at_ends(self._table, field).tolist() for field in ("phase_hz", "qubits"))
        fastest_hz = max(map(max, decay_hz)) or 1.0
        for (link, side), end in self._ends.items():
            load = min(end.load, 0.999)
            cost = 0.25 + 0.75 * decay_hz[link][side] / fastest_hz
            most = min(owned[link][side], MAX_QUBITS)
            for qubits in range(end.rounds + 1, most):
                spare = (qubits - end.busy) / max(math.sqrt(end.busy / 2.0), 1.0)
                if spare < 0.0:
                    yield end.busy / qubits, link, side
                    continue
                worth = (_idle(load, spare) - _idle(load, spare + 1.0)) * min(1.0 / cost, 1.0 + spare)
                if spare > 2.0 and (worth < _LEAST_WORTH or spare > _MOST_SPARE_PAIRS):
                    break
                yield min(worth, 0.49), link, side

    def _affordable(self, additions: list[tuple[float, int, int]]) -> Iterator[tuple[float, int, int]]:
        """The two links at a node share its memory."""
        free = [*self._table["left"]["node_qubits"].tolist(), self._table["right"]["node_qubits"][-1]]
        for link, ends in enumerate(self._least):
            free[link], free[link + 1] = free[link] - ends[0], free[link + 1] - ends[1]
        for worth, link, side in additions:
            if free[link + side] >= 1:
                free[link + side] -= 1
                yield worth, link, side

    def steps(self, rung: int, *, asap: bool, cutoff_s: float | None = None) -> tuple[Step, ...]:
        """With a cut-off, a swap that waits for its sides takes the newest pair where the rules allow it."""
        qubits = [list(ends) for ends in self._least]
        for _, link, side in self._additions[:rung]:
            qubits[link][side] += 1
        steps: list[Step] = []

        def write(shape: Shape, purified: bool) -> int:
            sources = [write(each, purified or shape.kind != TOGETHER) for each in shape.inputs]
            if shape.kind == GENERATE:
                left, right = qubits[shape.place]
                modes = min(self._modes[shape.place], left, right)
                steps.append(Generate(self._route.links[shape.place].name, modes=modes, qubits=(left, right)))
            elif shape.kind == TOGETHER:
                joins = asap and any(each.kind == TOGETHER for each in shape.inputs)
                newest = cutoff_s is not None and not (asap or purified)
                node, (first, second) = self._route.nodes[shape.place], sources
                take: Take = "newest" if newest else "oldest"
                steps.append(
                    Swap(node=node, left=first, right=second, cutoff_s=cutoff_s, asap=joins, take=take)
                )
            else:
                steps.append(Purify.of(CIRCUITS[shape.place], sources[0], sources[0]))
            return len(steps) - 1

        write(self.shape, purified=False)
        return tuple(steps)


def _idle(load: float, room: float) -> float:
    """The chance that a queue of this length is empty, when it is drawn on at this part of its supply."""
    return float((1.0 - load) * load**room / (1.0 - load ** (room + 1.0)))
