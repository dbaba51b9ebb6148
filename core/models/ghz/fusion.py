"""The fidelity of a GHZ state fused from Bell-diagonal pairs, and the paper's stabiliser pass.

The hub applies a CNOT from its half of the first pair to its half of each other pair and measures that half.
A pair's bit flip then flips its leaf, and the phase flips of all pairs add. So the state is right if no leaf
is flipped against the hub and the phase flips are even, which takes three products over the arms.
"""

from typing import TypeVar

import numpy as np

from apcd.core.kernels.records import Floats

Number = TypeVar("Number", float, Floats)


def correlations(a: Number, b: Number, c: Number, d: Number) -> tuple[Number, Number]:
    """The parity and the phase of a pair with these Bell weights, which are all that fusion depends on."""
    return a - b - c + d, a - d


def fused_fidelity(
    parity: Floats, phase: Floats, hub_parity: Floats | float = 1.0, hub_phase: Floats | float = 1.0
) -> Floats:
    """The first axis runs over the arms.

    The hub's qubit then keeps the fractions ``hub_parity`` and ``hub_phase`` of its correlations.
    """
    unflipped = 0.5 + 0.5 * parity
    fidelity: Floats = (
        (1.0 + hub_parity) / 4.0 * unflipped.prod(axis=0)
        + (1.0 - hub_parity) / 4.0 * (1.0 - unflipped).prod(axis=0)
        + hub_phase / 2.0 * phase.prod(axis=0)
    )
    return fidelity


def disturbed(fidelity: Floats, unharmed: Floats | float, parties: int) -> Floats:
    """An isotropic GHZ state after Pauli noise that leaves a perfect one with fidelity ``unharmed``."""
    return fidelity * unharmed + (1.0 - fidelity) * (1.0 - unharmed) / (2.0**parties - 1.0)


def stabiliser_pass(fidelity: Floats, checks_right: Floats, parties: int) -> tuple[Floats, Floats]:
    """The paper's acceptance model: the fidelity given success, and the probability of success.

    ``checks_right`` is the product of 1 − ε over the checks. The model spreads all error evenly over the
    wrong syndromes and lets no ancilla harm the state, so it is an estimate, and an optimistic one.
    """
    success = np.maximum(disturbed(fidelity, checks_right, parties), np.finfo(float).tiny)
    return fidelity * checks_right / success, success
