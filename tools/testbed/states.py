"""The quantum state of every qubit in the testbed, in one Stim tableau.

A tableau holds no turn by an odd angle. So such turns are only noted, and tilt the axis of the qubit's
measurement. That measurement is noted too, and the qubit stays in the tableau until all that it is entangled
with are measured. Each outcome is drawn from its exact chance, given those before it.
"""

import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence

import stim

from apcd.protocol.runtime.device import AXES, Axis

Vector = tuple[float, ...]

_GATES = {"x": ("sqrt_x", "sqrt_x_dag"), "y": ("sqrt_y", "sqrt_y_dag"), "z": ("s", "s_dag")}
"""Stim's names for a quarter turn each way."""


class States:
    """All chance comes from ``random``, so a seed gives the same run on any machine."""

    def __init__(self, random: random.Random) -> None:
        self._random = random
        self._stim = tableau = stim.TableauSimulator()
        self._peek = {"x": tableau.peek_x, "y": tableau.peek_y, "z": tableau.peek_z}
        self._select = {"x": tableau.postselect_x, "y": tableau.postselect_y, "z": tableau.postselect_z}
        self._turns: dict[tuple[str, float], Callable[[int], None]] = {
            (axis, degrees): getattr(tableau, name)
            for axis, names in _GATES.items()
            for degrees, name in zip((90, -90, 180), (*names, axis), strict=True)
        }
        self._unused: list[int] = []
        self._size = 0
        self._groups: dict[int, set[int]] = {}
        """For each qubit, those that it may be entangled with, and itself."""
        self._tilts: dict[int, list[tuple[Axis, float]]] = {}
        self._found: dict[int, Vector] = {}
        """The Bloch vectors on which qubits that are still in the tableau were projected."""

    def new(self, bit: int = 0) -> int:
        if not self._unused:
            self._unused.append(self._size)
            self._size += 1
        index = self._unused.pop()
        self._groups[index] = {index}
        self._stim.reset_z(index)
        if bit:
            self._stim.x(index)
        return index

    def new_pair(self) -> tuple[int, int]:
        """In the state Φ+."""
        one, other = self.new(), self.new()
        self._stim.h(one)
        self.cnot(one, other)
        return one, other

    def pauli(self, index: int, which: int) -> None:
        """0 to 3 are I, X, Y and Z."""
        if which:
            self.rotate(index, AXES[which - 1], 180)

    def rotate(self, index: int, axis: Axis, degrees: float) -> None:
        if index not in self._tilts and (gate := self._turns.get((axis, degrees))):
            gate(index)
        else:
            self._tilts.setdefault(index, []).append((axis, degrees))

    def cnot(self, control: int, target: int) -> None:
        if control in self._tilts or target in self._tilts:
            raise ValueError("the virtual hardware has no CNOT for a qubit that was turned by an odd angle")
        self._stim.cnot(control, target)
        group = self._groups[control] | self._groups[target]
        self._groups.update(dict.fromkeys(group, group))

    def depolarise(self, chance: float, *indices: int) -> None:
        """With this chance, any Pauli error on these qubits but the identity."""
        if chance and self._random.random() < chance:
            error = self._random.randrange(1, 4 ** len(indices))
            for index in indices:
                error, which = divmod(error, 4)
                self.pauli(index, which)

    def flip(self, chance: float, index: int, which: int) -> None:
        if chance and self._random.random() < chance:
            self.pauli(index, which)

    def measure(self, index: int, basis: Axis = "z") -> int:
        """The qubit is unused after it. Stim's own measurements would fill a record without end."""
        if index in self._tilts or (self._found and not self._groups[index].isdisjoint(self._found)):
            return self.project(index, [tuple(sign * (axis == basis) for axis in AXES) for sign in (1, -1)])
        self._groups[index].remove(index)
        if expectation := self._peek[basis](index):
            outcome = expectation < 0
        else:
            outcome = self._random.random() < 0.5
            self._select[basis](index, desired_value=outcome)
        self._unused.append(index)
        return int(outcome)

    def project(self, index: int, vectors: Sequence[Vector]) -> int:
        """Which of these states the qubit is found in. Their Bloch vectors add up to nothing."""
        for axis, degrees in reversed(self._tilts.pop(index, ())):
            vectors = [turned(vector, axis, -degrees) for vector in vectors]
        group = self._groups[index]
        earlier = {other: self._found[other] for other in group if other in self._found}
        chances = [max(self._chance(earlier | {index: vector}), 0.0) for vector in vectors]
        which = self._random.choices(range(len(vectors)), chances)[0]
        self._found[index] = vectors[which]
        if len(earlier) + 1 == len(group):
            for other in sorted(group):
                del self._found[other]
                self._unused.append(other)
        return which

    def _chance(self, found: Mapping[int, Vector]) -> float:
        """Up to a factor: the mean of the product of each qubit's 1 + v·σ."""
        terms = [
            [
                (index, None, 1.0),
                *((index, axis, part) for axis, part in zip(AXES, vector, strict=True) if part),
            ]
            for index, vector in found.items()
        ]
        return sum(
            math.prod(part for _, _, part in term)
            * self.expectation({index: axis for index, axis, _ in term if axis})
            for term in itertools.product(*terms)
        )

    def expectation(self, paulis: Mapping[int, Axis]) -> int:
        """Of a product of Paulis, without disturbing the state: 1, −1 or 0."""
        product = stim.PauliString(self._size)
        for index, axis in paulis.items():
            product[index] = axis.upper()
        return int(self._stim.peek_observable_expectation(product))

    def ghz_fidelity(self, indices: Sequence[int]) -> float:
        """The chance of passing every check of a GHZ state."""
        copy, (hub, *leaves) = self._stim.copy(), indices
        for leaf in leaves:
            copy.cnot(hub, leaf)
        copy.h(hub)
        fidelity = 1.0
        for index in indices:
            fidelity *= (1 + copy.peek_z(index)) / 2
            if not fidelity:
                break
            copy.postselect_z(index, desired_value=False)
        return fidelity


def turned(vector: Vector, axis: Axis, degrees: float) -> Vector:
    one, other = (AXES.index(axis) + 1) % 3, (AXES.index(axis) + 2) % 3
    cos, sin, new = math.cos(math.radians(degrees)), math.sin(math.radians(degrees)), list(vector)
    new[one], new[other] = cos * vector[one] - sin * vector[other], sin * vector[one] + cos * vector[other]
    return tuple(new)
