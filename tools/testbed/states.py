"""The quantum state of every qubit in the testbed, in one Stim tableau."""

import random
from collections.abc import Mapping, Sequence

import stim

from apcd.protocol.runtime.device import Axis

_GATES = {"x": ("sqrt_x", "sqrt_x_dag"), "y": ("sqrt_y", "sqrt_y_dag"), "z": ("s", "s_dag")}
"""Stim's names for a quarter turn each way."""


class States:
    """All chance comes from ``random``, so a seed gives the same run on any machine."""

    def __init__(self, random: random.Random) -> None:
        self._random = random
        self._stim = tableau = stim.TableauSimulator()
        self._paulis = (None, tableau.x, tableau.y, tableau.z)
        self._peek = {"x": tableau.peek_x, "y": tableau.peek_y, "z": tableau.peek_z}
        self._select = {"x": tableau.postselect_x, "y": tableau.postselect_y, "z": tableau.postselect_z}
        self._turns = {
            (axis, degrees): getattr(tableau, name)
            for axis, names in _GATES.items()
            for degrees, name in zip((90, -90, 180), (*names, axis), strict=True)
        }
        self._unused: list[int] = []
        self._size = 0

    def new(self, bit: int = 0) -> int:
        if not self._unused:
            self._unused.append(self._size)
            self._size += 1
        index = self._unused.pop()
        self._stim.reset_z(index)
        if bit:
            self._stim.x(index)
        return index

    def new_pair(self) -> tuple[int, int]:
        """In the state Φ+."""
        one, other = self.new(), self.new()
        self._stim.h(one)
        self._stim.cnot(one, other)
        return one, other

    def pauli(self, index: int, which: int) -> None:
        """0 to 3 are I, X, Y and Z."""
        if gate := self._paulis[which]:
            gate(index)

    def rotate(self, index: int, axis: Axis, degrees: int) -> None:
        self._turns[axis, degrees](index)

    def cnot(self, control: int, target: int) -> None:
        self._stim.cnot(control, target)

    def depolarise(self, chance: float, *indices: int) -> None:
        """With this chance, any Pauli error on these qubits but the identity."""
        if chance and self._random.random() < chance:
            error = self._random.randrange(1, 4 ** len(indices))
            for index in indices:
                error, which = divmod(error, 4)
                self.pauli(index, which)

    def dephase(self, chance: float, index: int) -> None:
        if chance and self._random.random() < chance:
            self._stim.z(index)

    def measure(self, index: int, basis: Axis = "z") -> int:
        """The qubit is unused after it. Stim's own measurements would fill a record without end."""
        if expectation := self._peek[basis](index):
            outcome = expectation < 0
        else:
            outcome = self._random.random() < 0.5
            self._select[basis](index, desired_value=outcome)
        self._unused.append(index)
        return int(outcome)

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
