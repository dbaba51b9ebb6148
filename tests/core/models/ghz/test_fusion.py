"""Fusion and stabiliser passes against circuits: a density matrix, and Stim."""

import math
from functools import reduce

import numpy as np
import pytest
import stim
from pytest import approx

from tests.core.models.ghz.stars import plan, star

RAW = {"max_rounds": 0}
PAPER = RAW | {"model": "paper"}
BIASED = [
    (0.9, 0.07, 0.01, 0.02),
    (0.8, 0.02, 0.03, 0.15),
    (0.85, 0.01, 0.13, 0.01),
    (0.95, 0.0, 0.0, 0.05),
]
PAULIS = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1], [1, 0]]), np.diag([1, -1])]  # iY for Y
CNOT = np.eye(4)[[0, 1, 3, 2]]


class Register:
    """Perfect pairs: qubit 2i is the hub's half of arm i, and 2i + 1 its leaf's."""

    def __init__(self, arms):
        self.size = 2 * arms
        vector = reduce(np.kron, [np.array([1, 0, 0, 1]) / math.sqrt(2)] * arms)
        self.rho = np.outer(vector, vector).reshape((2,) * 2 * self.size)

    def channel(self, kraus, *qubits):
        self.rho = sum(self._act(self._act(self.rho, k, qubits, 0), k, qubits, self.size) for k in kraus)

    def pauli_noise(self, weights, qubit):
        self.channel(
            [math.sqrt(weight) * pauli for weight, pauli in zip(weights, PAULIS, strict=True)], qubit
        )

    def depolarise(self, kept, qubit):
        self.pauli_noise([kept + (1 - kept) / 4] + [(1 - kept) / 4] * 3, qubit)

    def store(self, link, seconds, qubit):
        if link.memory_noise == "dephasing":
            flip = (1 - math.exp(-seconds / link.t2_s)) / 2
            self.pauli_noise([1 - flip, 0, 0, flip], qubit)
        else:
            self.depolarise(math.exp(-seconds / 2 / link.t2_s), qubit)

    def merge(self, arm):
        """The hub's half is measured and reset, and the leaf is flipped on outcome 1."""
        self.channel([CNOT], 0, 2 * arm)
        outcomes = [np.kron([[1, 0], [0, 0]], PAULIS[0]), np.kron([[0, 1], [0, 0]], PAULIS[1])]
        self.channel(outcomes, 2 * arm, 2 * arm + 1)

    def ghz_fidelity(self):
        corners = [(0,) * self.size, (1, 1) + (0, 1) * (self.size // 2 - 1)]
        return sum(self.rho[ket + bra] for ket in corners for bra in corners) / 2

    @staticmethod
    def _act(rho, matrix, qubits, offset):
        axes, count = [qubit + offset for qubit in qubits], len(qubits)
        acted = np.tensordot(matrix.reshape((2,) * 2 * count), rho, (range(count, 2 * count), axes))
        return np.moveaxis(acted, range(count), axes)


def fused_register(links, waits_s, reliabilities):
    register = Register(len(links))
    for arm, link in enumerate(links):
        register.pauli_noise(link.bell, 2 * arm + 1)
        for qubit in (2 * arm, 2 * arm + 1):
            register.store(link, waits_s[arm], qubit)
        if arm:
            register.depolarise(reliabilities[arm], 2 * arm)
            register.merge(arm)
    return register


@pytest.mark.parametrize("model", ["operational", "paper"])
@pytest.mark.parametrize("parties", [2, 3, 4, 5])
def test_ideal_fusion_of_biased_arms_equals_a_density_matrix(parties, model):
    links = star(*({"bell": bell} for bell in BIASED[: parties - 1]))
    found = plan(links, options=RAW | {"model": model}).predicted.fidelity
    assert found == approx(fused_register(links, [0] * 4, [1] * 4).ghz_fidelity(), abs=1e-12)
    even, odd = (math.prod(a + sign * d for a, _, _, d in BIASED[: parties - 1]) for sign in (1, -1))
    assert found == approx((even + odd) / 2, abs=1e-12)


@pytest.mark.parametrize("laws", [("depolarizing", "dephasing"), ("dephasing", "depolarizing")])
@pytest.mark.parametrize("parties", [3, 4, 5])
def test_fusion_with_gate_noise_and_waiting_equals_a_density_matrix(parties, laws):
    arms = [
        {"bell": bell, "attempt_s": ms * 1e-3, "t2_s": t2_s, "p2": p2, "memory_noise": laws[arm % 2]}
        for arm, (bell, ms, t2_s, p2) in enumerate(
            zip(BIASED, (1, 3, 2, 0.5), (0.02, 0.05, 0.01, 0.03), (0.01, 0.03, 0.002, 0.02), strict=True)
        )
    ]
    links = star(
        *arms[: parties - 1], loss_db=0, length_km=40, p1=0.003, p_meas=0.015, t_2q_s=1e-4, p_bsm=0.9
    )
    reliabilities = [0.996 * (1 - 16 * max(link.p2, 0.01) / 15) * 0.992 for link in links]
    register = fused_register(links, [3e-3 - link.attempt_s for link in links], reliabilities)
    fusion_s = (parties - 2) * 1e-4 + 2e-4
    register.store(links[0], fusion_s, 0)
    for arm, link in enumerate(links):
        register.store(link, fusion_s, 2 * arm + 1)

    found = plan(links, options=RAW | {"gate_noise": "lumped"}).predicted
    assert found.fidelity == approx(register.ghz_fidelity(), abs=1e-9)
    assert found.success_probability == approx(0.9 ** (parties - 2))
    assert found.rate_hz == approx(0.9 ** (parties - 2) / (3e-3 + fusion_s))
    assert found.raw_pairs == approx((parties - 1) / 0.9 ** (parties - 2))


def add_pairs(circuit, states):
    first = circuit.num_qubits
    pairs = [(first + 2 * arm, first + 2 * arm + 1) for arm in range(len(states))]
    for (near, far), state in zip(pairs, states, strict=True):
        circuit.append("H", [near])
        circuit.append("CX", [near, far])
        circuit.append("PAULI_CHANNEL_1", [far], state[1:])
    return pairs


def add_ghz(circuit, states):
    pairs = add_pairs(circuit, states)
    hub = pairs[0][0]
    for near, far in pairs[1:]:
        circuit.append("CX", [hub, near])
        circuit.append("M", [near])
        circuit.append("CX", [stim.target_rec(-1), far])
    return [hub, *(far for _, far in pairs)]


def add_parity(circuit, gate, qubits):
    circuit.append(gate, qubits)
    circuit.append("DETECTOR", [stim.target_rec(-1 - back) for back in range(len(qubits))])


def run_in_stim(states, passes=0):
    """The fidelity given success, and the probability of success."""
    circuit = stim.Circuit()
    hub, *leaves = data = add_ghz(circuit, states)
    for _ in range(passes):
        for leaf, (near, far) in zip(leaves, add_pairs(circuit, states), strict=True):
            circuit.append("CX", [hub, near, leaf, far])
            add_parity(circuit, "M", [near, far])
        ancilla = add_ghz(circuit, states)
        circuit.append("CX", [qubit for pair in zip(ancilla, data, strict=True) for qubit in pair])
        add_parity(circuit, "MX", ancilla)
    checks = circuit.num_detectors
    for stabiliser in [*(f"Z{hub}*Z{leaf}" for leaf in leaves), "*".join(f"X{qubit}" for qubit in data)]:
        circuit += stim.Circuit(f"MPP {stabiliser}\nDETECTOR rec[-1]")
    flipped = circuit.compile_detector_sampler(seed=1).sample(400_000)
    accepted = ~flipped[:, :checks].any(axis=1)
    return 1 - flipped[accepted].any(axis=1).mean(), accepted.mean()


def test_ten_parties_agree_with_stim():
    states = [*BIASED[:3], *[(0.97, 0.005, 0.005, 0.02)] * 6]
    found = plan(star(*({"bell": bell} for bell in states)), options=RAW)
    assert found.predicted.fidelity == approx(run_in_stim(states)[0], abs=0.003)


def test_a_pass_follows_the_papers_acceptance_model():
    links = star({}, {}, {}, f0=0.95, p_meas=0.01, attempt_s=1e-3)
    fused = plan(links, options=PAPER).predicted.fidelity
    good = (0.95 - 0.01) ** 3 * (fused - 0.01)
    success = fused * good + (1 - fused) * (1 - good) / (2**4 - 1)

    found = plan(links, 0.95, max_passes=2, options=PAPER)
    assert found.passes == 1
    assert found.predicted.fidelity == approx(fused * good / success)
    assert found.predicted.success_probability == approx(success)
    # The state, the ancillas of the ZZ checks and that of the X check each take a pair of every arm.
    assert found.predicted.raw_pairs == approx(3 * 3 / success)
    assert found.predicted.rate_hz == approx(success / 3e-3)


def test_a_pass_is_called_an_estimate_because_a_circuit_does_worse():
    links = star({}, {}, {}, f0=0.95)
    unchecked, checked = (
        plan(links, max_passes=1, options=PAPER),
        plan(links, 0.95, max_passes=1, options=PAPER),
    )
    assert not unchecked.predicted.estimate and "estimate" not in " ".join(unchecked.describe())
    assert checked.predicted.estimate and "estimate" in checked.describe()[-1]
    assert checked.summary() == "4 parties, not purified, 1 pass (estimate)"
    fidelity, success = run_in_stim([links[0].state] * 3, passes=1)
    assert (unchecked.predicted.fidelity, checked.predicted.fidelity) == approx((0.858, 0.996), abs=1e-3)
    assert checked.predicted.success_probability == approx(0.634, abs=1e-3)
    assert (fidelity, success) == approx((0.934, 0.678), abs=3e-3)
