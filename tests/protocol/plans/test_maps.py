"""The Bell-diagonal maps, against published values, explicit circuits and ReQuSim."""

import math
from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from requsim.events import EntanglementSwappingEvent
from requsim.libs.epp import dejmps_protocol
from requsim.quantum_objects import Pair, Station
from requsim.world import World

from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import CIRCUITS, RoundNoise, accepted, checked, selected

ONE, X, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
Y = 1j * X @ Z
PAULIS = (ONE, X, Y, Z)
BELL_KETS = [np.kron(pauli, ONE) @ np.array([1, 0, 0, 1]) / math.sqrt(2) for pauli in PAULIS]
DEJMPS_X, DEJMPS_Y, DEJMPS_UNROTATED, BBPSSW, EPL, *DOUBLES = CIRCUITS
BIASED = (0.8, 0.02, 0.03, 0.15)

states = st.tuples(*[st.floats(0.01, 1)] * 4).map(lambda weights: tuple(w / sum(weights) for w in weights))


def kron(*factors):
    return reduce(np.kron, factors)


def density(state):
    return sum(weight * np.outer(ket, ket.conj()) for weight, ket in zip(state, BELL_KETS, strict=True))


def weights(rho):
    return [(ket.conj() @ rho @ ket).real for ket in BELL_KETS]


def evolved(rho, operator):
    return operator @ rho @ operator.conj().T


def on(operators, qubits):
    return kron(*(operators.get(qubit, ONE) for qubit in range(qubits)))


def cnot(control, target, qubits=4):
    def term(on_control, on_target):
        return on({control: on_control, target: on_target}, qubits)

    return term(np.diag([1, 0]), ONE) + term(np.diag([0, 1]), X)


def purification_circuit(keep, sacrifice, axis):
    """Qubits 0 and 2 are at one end, 1 and 3 at the other, which applies the conjugate rotation."""
    turn = ONE if axis is None else (ONE - 1j * axis) / math.sqrt(2)
    rho = evolved(np.kron(density(keep), density(sacrifice)), kron(turn, turn.conj(), turn, turn.conj()))
    rho = evolved(rho, cnot(0, 2) @ cnot(1, 3))
    kept = sum(evolved(rho, kron(ONE, ONE, bit, bit)) for bit in (np.array([[1, 0]]), np.array([[0, 1]])))
    success = np.trace(kept).real
    return weights(kept / success), success


@pytest.mark.parametrize(
    ("method", "state", "fidelities"),
    [
        (DEJMPS_X, maps.werner(0.85), [0.884146, 0.971627, 0.996021, 0.999227]),
        (BBPSSW, maps.werner(0.85), [0.884146, 0.913403, 0.937091, 0.955352]),
        (DEJMPS_X, BIASED, [0.892867, 0.969971, 0.988769, 0.999362]),
    ],
)
def test_nested_rounds_give_the_values_of_peer_simulators(method, state, fidelities):
    for fidelity in fidelities:
        state, _ = method.purify(state, state)
        assert state[0] == pytest.approx(fidelity, abs=5e-7)


def test_without_its_rotation_dejmps_gets_worse_each_round():
    state = maps.werner(0.85)
    for fidelity in (0.884, 0.812, 0.695):
        state, _ = DEJMPS_UNROTATED.purify(state, state)
        assert state[0] == pytest.approx(fidelity, abs=5e-4)


def test_swap_gives_the_value_of_peer_simulators():
    assert maps.swap(BIASED, BIASED) == pytest.approx((0.6638, 0.041, 0.054, 0.2412))


@pytest.mark.parametrize(("method", "axis"), [(DEJMPS_X, X), (DEJMPS_Y, Y), (DEJMPS_UNROTATED, None)])
@given(keep=states, sacrifice=states)
def test_dejmps_is_its_circuit(method, axis, keep, sacrifice):
    state, success = method.purify(keep, sacrifice)
    expected, chance = purification_circuit(keep, sacrifice, axis)
    assert (*state, success) == pytest.approx((*expected, chance))


def double_selection_circuit(pairs, axis, p1, p2, p_meas):
    """Even qubits are at one end. Each error has a value for each end, and strikes after its gate."""

    def noisy(rho, gate, chance, *qubits):
        rho, errors = evolved(rho, gate), list(product(PAULIS, repeat=len(qubits)))[1:]
        struck = sum(evolved(rho, on(dict(zip(qubits, each, strict=True)), 6)) for each in errors)
        return (1 - chance) * rho + chance * struck / len(errors)

    rho, turn = kron(*map(density, pairs)), (ONE - 1j * axis) / math.sqrt(2)
    for end in (0, 1):
        keep, sacrifice, check = end, 2 + end, 4 + end
        for qubit in (keep, sacrifice):
            rho = noisy(rho, on({qubit: turn.conj() if end else turn}, 6), p1[end], qubit)
        for control in (keep, check):
            rho = noisy(rho, cnot(control, sacrifice, 6), p2[end], control, sacrifice)
        rho = evolved(rho, on({check: (X + Z) / math.sqrt(2)}, 6))
        for qubit in (sacrifice, check):
            rho = (1 - p_meas[end]) * rho + p_meas[end] * evolved(rho, on({qubit: X}, 6))
    bits = (np.array([[1, 0]]), np.array([[0, 1]]))
    return weights(sum(evolved(rho, kron(ONE, ONE, z, z, x, x)) for z in bits for x in bits))


@pytest.mark.parametrize(("method", "axis"), [*zip(DOUBLES, (X, Y), strict=True)])
@settings(max_examples=6, deadline=None)
@given(
    pairs=st.tuples(states, states, states), errors=st.tuples(*[st.tuples(*[st.floats(0.001, 0.2)] * 2)] * 3)
)
def test_double_selection_is_its_circuit_under_noisy_gates_and_readout(method, axis, pairs, errors):
    (keep, sacrifice, check), (p1, p2, p_meas), turn = pairs, errors, method.gates.turn
    noise = RoundNoise(math.prod(1 - 4 * p / 3 for p in p1), math.prod(1 - 16 * p / 15 for p in p2), *p_meas)
    found = selected(keep, *checked(sacrifice, check, turn, noise), turn, noise)
    assert found == pytest.approx(double_selection_circuit(pairs, axis, *errors), rel=1e-9)


@given(states, states)
def test_bbpssw_is_the_circuit_between_twirls(keep, sacrifice):
    state, success = BBPSSW.purify(keep, sacrifice)
    expected, chance = purification_circuit(maps.werner(keep[0]), maps.werner(sacrifice[0]), None)
    assert (*state, success) == pytest.approx((*maps.werner(expected[0]), chance))


@given(states, states)
def test_swap_is_a_bell_measurement_with_corrections(left, right):
    rho = np.kron(density(left), density(right))
    outcomes = (
        evolved(rho, kron(ONE, ket.conj()[None], pauli)) for ket, pauli in zip(BELL_KETS, PAULIS, strict=True)
    )
    assert maps.swap(left, right) == pytest.approx(weights(sum(outcomes)))


@given(states, states)
def test_dejmps_agrees_with_requsim(keep, sacrifice):
    chance, rho = dejmps_protocol(np.kron(density(keep), density(sacrifice)))
    state, success = DEJMPS_X.purify(keep, sacrifice)
    assert (*state, success) == pytest.approx((*weights(rho), chance.real))


@given(states, states)
def test_swap_agrees_with_requsim(left, right):
    world = World()
    a, b, c = (Station(world, position=position) for position in range(3))
    pairs = [
        Pair(world, [near.create_qubit(), far.create_qubit()], density(state))
        for near, far, state in ((a, b, left), (b, c, right))
    ]
    world.event_queue.add_event(EntanglementSwappingEvent(0, pairs, b))
    world.event_queue.resolve_next_event()
    (joined,) = world.world_objects["Pair"]
    assert maps.swap(left, right) == pytest.approx(weights(joined.state))


@given(states, st.floats(0, 3), st.floats(0.1, 5), st.floats(0.1, 5), st.booleans(), st.booleans())
def test_memory_noise_acts_on_each_qubit_by_its_own_law(state, seconds, t2_a, t2_b, dephasing_a, dephasing_b):
    def chances(t2_s, dephasing):
        if dephasing:
            flip = (1 - math.exp(-seconds / t2_s)) / 2
            return (1 - flip, 0, 0, flip)
        lost = (1 - math.exp(-seconds / (2 * t2_s))) / 4
        return (1 - 3 * lost, lost, lost, lost)

    ends = ((t2_a, dephasing_a), (t2_b, dephasing_b))
    errors = product(*(zip(chances(*end), PAULIS, strict=True) for end in ends))
    rho = sum(p * q * evolved(density(state), np.kron(first, second)) for (p, first), (q, second) in errors)
    parity_hz, phase_hz = np.sum([maps.qubit_decay_hz(*end) for end in ends], axis=0)
    assert maps.age(state, parity_hz, phase_hz, seconds) == pytest.approx(weights(rho))


@given(states, st.floats(0, 0.7), st.floats(0, 0.9))
def test_gate_errors_are_uniform_pauli_errors(state, p1, p2):
    def noisy(rho, chance, errors):
        return (1 - chance) * rho + chance * sum(evolved(rho, error) for error in errors) / len(errors)

    rho = noisy(density(state), p1, [np.kron(pauli, ONE) for pauli in PAULIS[1:]])
    rho = noisy(rho, p2, [np.kron(a, b) for a, b in product(PAULIS, PAULIS)][1:])
    assert maps.depolarize(state, maps.gate_reliability(p1, p2, 0.5, (1, 1, 0))) == pytest.approx(
        weights(rho)
    )


def test_gate_reliability_is_clamped_factor_by_factor():
    assert maps.gate_reliability(1.0, 0.0, 0.0, (2, 1, 1)) == 0.0
    assert maps.gate_reliability(1.0, 0.0, 0.15, (0, 1, 2)) == pytest.approx(0.92**2)


def test_a_bb84_key_ends_at_eleven_percent_errors():
    assert maps.secret_fraction(maps.werner(1.0)) == 1.0
    assert maps.secret_fraction(maps.werner(1 - 1.5 * 0.1099)) > 0
    assert maps.secret_fraction(maps.werner(1 - 1.5 * 0.1101)) == 0


def pauli_errors(rho, qubits, chance):
    """Each Pauli error on these of four qubits is equally likely."""
    errors = [
        kron(*(dict(zip(qubits, paulis, strict=True)).get(qubit, ONE) for qubit in range(4)))
        for paulis in product(PAULIS, repeat=len(qubits))
    ][1:]
    return (1 - chance) * rho + chance * sum(evolved(rho, error) for error in errors) / len(errors)


def read(rho, accepted, u, v):
    """The first pair, weighted by the chance that the second is read as one of the accepted outcomes."""
    bits = (np.array([[1, 0]]), np.array([[0, 1]]))
    return sum(
        (u if a != x else 1 - u) * (v if b != y else 1 - v) * evolved(rho, kron(ONE, ONE, bits[a], bits[b]))
        for a, b in product((0, 1), repeat=2)
        for x, y in accepted
    )


@given(states, states, st.tuples(*[st.floats(0, 0.1)] * 4))
def test_a_round_under_circuit_noise_is_its_noisy_circuit(keep, sacrifice, errors):
    p1, p2, u, v = errors
    turn = (ONE - 1j * X) / math.sqrt(2)
    rho = evolved(np.kron(density(keep), density(sacrifice)), kron(turn, turn.conj(), turn, turn.conj()))
    for qubit in range(4):
        rho = pauli_errors(rho, [qubit], p1)
    rho = pauli_errors(pauli_errors(evolved(rho, cnot(0, 2) @ cnot(1, 3)), [0, 2], p2), [1, 3], p2)
    noise = ((1 - 4 * p1 / 3) ** 2, (1 - 16 * p2 / 15) ** 2, u, v)
    expected = weights(read(rho, [(0, 0), (1, 1)], u, v))
    assert accepted(keep, sacrifice, DEJMPS_X.gates, RoundNoise(*noise), 0.0) == pytest.approx(expected)


def clicked(intended, alpha, transmission, p_dark):
    """A single-click herald from its causes, in the frame of Φ+. Both emitters bright is then 01."""
    bright, dark = np.diag([alpha, 1 - alpha]), np.diag([1 - alpha, alpha])
    photon = (1 - alpha) * density(intended) + alpha * np.diag([0, 1, 0, 0])
    return 2 * alpha * transmission * photon + 2 * p_dark * np.kron(bright, dark)


@given(states, st.floats(0.01, 0.5), st.floats(0.01, 0.5), st.floats(0, 0.05), st.floats(0, 0.05))
def test_single_clicks_and_epl_are_their_density_matrices(intended, alpha, beta, u, v):
    pairs = [clicked(intended, each, 1e-3, 2e-6) for each in (alpha, beta)]
    (keep, chance, z), (sacrifice, _, w) = (
        maps.single_click(intended, each, 1e-3, 2e-6) for each in (alpha, beta)
    )
    assert chance == pytest.approx(np.trace(pairs[0]).real)
    first, second = (pair / np.trace(pair) for pair in pairs)
    assert (*keep, z) == pytest.approx((*weights(first), (first[1, 1] - first[2, 2]).real))
    rho = evolved(np.kron(first, second), cnot(0, 2) @ cnot(1, 3))
    expected = weights(read(rho, [(1, 1)], u, v))
    assert accepted(keep, sacrifice, EPL.gates, RoundNoise(1.0, 1.0, u, v), z * w) == pytest.approx(
        expected, abs=1e-12
    )


@given(states, st.floats(0.01, 0.5), st.tuples(*[st.floats(0, 0.1)] * 4))
def test_epl_under_readout_by_state_is_its_density_matrix(intended, alpha, errors):
    pair, (state, _, z) = clicked(intended, alpha, 1e-3, 2e-6), maps.single_click(intended, alpha, 1e-3, 2e-6)
    rho = evolved(np.kron(pair, pair) / np.trace(pair) ** 2, cnot(0, 2) @ cnot(1, 3))
    (false_a, miss_a), (false_b, miss_b), bits = sorted(errors[:2]), sorted(errors[2:]), np.eye(2)[:, None]
    expected = sum(
        (false_a, 1 - miss_a)[a] * (false_b, 1 - miss_b)[b] * evolved(rho, kron(ONE, ONE, bits[a], bits[b]))
        for a, b in product((0, 1), repeat=2)
    )
    means, skews = ((miss_a + s * false_a, miss_b + s * false_b) for s in (1, -1))
    noise = RoundNoise(1.0, 1.0, *np.array([*means, *skews]) / 2)
    assert accepted(state, state, EPL.gates, noise, z * z) == pytest.approx(weights(expected), abs=1e-12)


@given(states, st.floats(0, 0.2))
def test_a_misread_swap_applies_the_wrong_corrections(state, p_meas):
    rho = density(state)
    for pauli in (X, Z):
        rho = (1 - p_meas) * rho + p_meas * evolved(rho, np.kron(ONE, pauli))
    assert maps.misread(state, p_meas) == pytest.approx(weights(rho))
