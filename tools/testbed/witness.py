"""The application at every end of a path: it takes each pair, and looks at what it really is."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from apcd.core.network.link import Link
from apcd.errors import InputError
from apcd.protocol.runtime.application import Application
from apcd.protocol.runtime.device import AXES, Axis
from apcd.protocol.runtime.qubits import Half
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.network import VirtualNetwork

_MOST_LONE_HALVES = 256
"""In a stream, one end can be ahead by as many pairs as the other has qubits."""


class Seen(NamedTuple):
    name: str
    time: float
    fidelity: float
    bell: tuple[float, float, float, float] | None
    """None for a GHZ state. Where an end measured at once, these are estimates that are right on average."""
    expected: tuple[float | None, ...] = ()
    """The fidelity that each party expected when it was handed its half."""


class _Taken(NamedTuple):
    qubit: int | None
    sign: float
    """For a photon that was measured at once: its outcome as ±1, scaled to undo the readout's error."""
    expected: float | None


class Witness:
    def __init__(
        self,
        network: VirtualNetwork,
        path: str,
        parties: Sequence[str],
        seen: Callable[[Seen], object],
        misread: Callable[[str], float] = lambda node: 0.0,
        busy_s: Callable[[str], float] = lambda node: 0.0,
    ) -> None:
        """``busy_s`` is how long a party's application takes until it wants the next pair."""
        self._network, self._path, self._parties, self._seen = network, path, parties, seen
        self._misread, self._busy_s = misread, busy_s
        self._waiting: dict[str, dict[str, _Taken]] = {}
        for party in parties:
            self.attach(party)

    def attach(self, party: str) -> None:
        node = self._network.node(party)
        node.do(partial(node.machine.attach, self._path, Application(partial(self._take, party), _basis)))

    def _take(self, party: str, name: str, half: Half) -> None:
        node, lab = self._network.node(party), self._network.lab
        expected = half.history.fidelity(lab.clock.time()) if half.history else None
        if half.outcome is None:
            taken = _Taken(lab.take(party, half.qubit).index, 1.0, expected)
        else:
            taken = _Taken(None, (1 - 2 * half.outcome) / (1 - 2 * self._misread(party)), expected)
        release = partial(node.do, partial(node.machine.release, self._path, half, free=False))
        lab.clock.call_at(lab.clock.time() + self._busy_s(party), release)
        halves = self._waiting.setdefault(name, {})
        if party in halves:
            raise AssertionError(f"node {party!r} was handed {name!r} twice")
        halves[party] = taken
        if len(halves) == len(self._parties):
            self._seen(self._look(name, [halves[party] for party in self._parties]))
            self._drop(name)
        elif len(self._waiting) > _MOST_LONE_HALVES:
            self._drop(next(iter(self._waiting)))

    def _drop(self, name: str) -> None:
        for taken in self._waiting.pop(name).values():
            if taken.qubit is not None:
                self._network.lab.states.measure(taken.qubit)

    def _look(self, name: str, halves: list[_Taken]) -> Seen:
        states, now = self._network.lab.states, self._network.clock.now
        indices = [half.qubit for half in halves if half.qubit is not None]
        if len(halves) > 2:
            return Seen(name, now, states.ghz_fidelity(indices), None)
        # A measured photon shows one basis in three.
        weight = dict.fromkeys(AXES, 1.0) if len(indices) == 2 else {_basis(name): 3.0}
        sign = halves[0].sign * halves[1].sign
        xx, yy, zz = (
            sign * weight[axis] * states.expectation(dict.fromkeys(indices, axis)) if axis in weight else 0.0
            for axis in AXES
        )
        bell = (
            (1 + xx - yy + zz) / 4,
            (1 + xx + yy - zz) / 4,
            (1 - xx - yy - zz) / 4,
            (1 - xx + yy + zz) / 4,
        )
        return Seen(name, now, bell[0], bell, tuple(half.expected for half in halves))


def check_parties(lab: Lab, parties: Sequence[str]) -> None:
    if len(parties) > 2 and any(lab.nodes[party].memory_qubits == 0 for party in parties):
        raise InputError("the testbed cannot rate a GHZ state whose leaves measure at once")


def misreading(links: Sequence[Link], node: str) -> float:
    """Below a half, since the witness divides by 1 − 2p."""
    return min(next(link.at(node).p_meas for link in links if node in link.nodes), 0.499)


def _basis(name: str) -> Axis:
    return AXES[zlib.crc32(name.encode()) % 3]
