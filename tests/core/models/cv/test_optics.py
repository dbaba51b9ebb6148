"""The closed forms against tabulated values and against a Fock basis."""

import math

import pytest
from pytest import approx

from apcd.core.models.cv.gaussian import SqueezedState
from apcd.core.models.cv.gaussification import Gaussifier
from apcd.core.models.cv.truncated import TruncatedAmplifier
from apcd.errors import InputError
from tests.core.models.cv import fock

# Both tables were computed separately, in a Fock basis.
# (r, η_A, η_B, g_A, g_B), (λ', η_A', η_B', A, B, C, fidelity)
IDEAL = [
    ((0.3, 1, 0.5, 1, 2), (0.46060568, 1.0, 0.8, 1.53857877, 1.43086301, 1.04583923, 0.69498419)),
    ((0.5, 1, 0.3, 1, 2), (0.63698454, 1.0, 0.63157895, 2.36558295, 1.86247344, 1.7037388, 0.70907433)),
    ((0.5, 0.6, 0.6, 1, 1.5), (0.61132354, 0.6, 0.77142857, 1.71606507, 1.92065509, 1.32816981, 0.67105525)),
    (
        (0.4, 0.6, 0.6, 1.4, 1.4),
        (0.59879956, 0.74619289, 0.74619289, 1.83423545, 1.83423545, 1.39317978, 0.69393572),
    ),
    ((1.2, 0.7, 0.7, 1, 1), (0.83365461, 0.7, 0.7, 4.18986302, 4.18986302, 3.82636045, 0.73340529)),
    ((1.2, 1, 0.3, 1, 1.2), (0.88697089, 1.0, 0.38162544, 8.37722845, 3.81533807, 5.13809967, 0.51067735)),
]
# At r = 1.2: (η, gain, photon cut-off, fidelity, success)
TRUNCATED = [
    (0.3, 1.2, 1, 0.5815729574, 0.8185043545),
    (0.3, 1.2, 2, 0.5837191089, 0.6187758933),
    (0.3, 1.2, 4, 0.5863013896, 0.3209120376),
    (0.3, 1.5, 1, 0.5783813279, 0.6700079174),
    (0.3, 1.5, 2, 0.5757952521, 0.3893632812),
    (0.3, 1.5, 4, 0.5679253562, 0.1085343736),
    (0.3, 2.0, 1, 0.5653034428, 0.5545106884),
    (0.3, 2.0, 2, 0.5461037092, 0.2622633513),
    (0.3, 2.0, 4, 0.5015066436, 0.0493219629),
    (0.7, 1.2, 1, 0.7362309826, 0.8822490865),
    (0.7, 1.2, 2, 0.7391760623, 0.7281039776),
    (0.7, 1.2, 4, 0.7444119985, 0.4440065103),
    (0.7, 1.5, 1, 0.7322413961, 0.78590743),
    (0.7, 1.5, 2, 0.7279939293, 0.5591667381),
    (0.7, 1.5, 4, 0.7148910948, 0.2470693863),
    (0.7, 2.0, 1, 0.7190264029, 0.7109750305),
    (0.7, 2.0, 2, 0.6984005118, 0.461074396),
    (0.7, 2.0, 4, 0.6557629198, 0.1793882672),
]


def covariances(state):
    """The variance of each mode and their correlation, where the vacuum's variance is 1."""
    n = state.source_photons
    correlation = 2 * (state.eta_a * state.eta_b * n * (n + 1)) ** 0.5
    return 1 + 2 * state.eta_a * n, 1 + 2 * state.eta_b * n, correlation


def squeezed(r, eta_a, eta_b):
    return SqueezedState(math.tanh(r), eta_a, eta_b)


@pytest.mark.parametrize(("given", "expected"), IDEAL)
def test_ideal_amplifiers_match_the_table(given, expected):
    r, eta_a, eta_b, gain_a, gain_b = given
    state = squeezed(r, eta_a, eta_b).amplified(gain_b, gain_a)
    assert (*state, *covariances(state), state.fidelity) == approx(expected, abs=1e-7)


@pytest.mark.parametrize(("eta", "gain", "cutoff", "fidelity", "success"), TRUNCATED)
def test_the_truncated_amplifier_matches_the_table(eta, gain, cutoff, fidelity, success):
    outcome = TruncatedAmplifier(squeezed(1.2, eta, eta), cutoff).outcome(gain)
    assert outcome == approx((fidelity, success), abs=1e-7)


def test_an_ideal_amplifier_names_its_limit():
    state = squeezed(1.2, 0.7, 0.7)
    assert state.amplified(1.2754).lam < 1
    with pytest.raises(InputError, match=r"gain 1\.2756 is beyond the physical limit .* 1\.2755"):
        state.amplified(1.2756)


@pytest.mark.parametrize(("r", "eta"), [(1.2, 0.3), (1.2, 0.7), (0.4, 0.9)])
def test_an_ideal_amplifier_peaks_at_the_gain_coth_r(r, eta):
    state, best = squeezed(r, eta, eta), 1 / math.tanh(r)
    below, peak, above = (state.amplified(best * factor).fidelity for factor in (0.999, 1, 1.001))
    assert below < peak > above
    assert peak == approx(1 / (2 - eta))


def test_a_high_cutoff_approaches_the_ideal_amplifier():
    state = squeezed(0.3, 0.6, 0.6)
    assert TruncatedAmplifier(state, 12).outcome(1.4)[0] == approx(state.amplified(1.4).fidelity, abs=1e-8)


def test_stages_multiply_their_gains():
    rho, success = fock.lossy_squeezed_state(0.5, 0.9, 0.4, 22), 1.0
    for _ in range(3):
        rho, chance = fock.amplify(rho, 1.2, 3)
        success *= chance
    outcome = TruncatedAmplifier(squeezed(0.5, 0.9, 0.4), 3).outcome(1.2**3)
    assert outcome == approx((fock.teleportation_fidelity(rho), success), abs=1e-9)


@pytest.mark.parametrize(
    ("r", "eta_a", "eta_b", "gain", "cutoff", "size"),
    [(0.2, 1.0, 1.0, 2.5, 1, 12), (0.3, 0.9, 0.5, 1.8, 2, 13), (0.45, 0.7, 0.7, 1.3, 4, 16)],
)
def test_gaussification_matches_beam_splitters_in_a_fock_basis(r, eta_a, eta_b, gain, cutoff, size):
    rho, amplified = fock.amplify(fock.lossy_squeezed_state(r, eta_a, eta_b, size), gain, cutoff)
    chances = []
    for rounds in (1, 2, 3):
        rho, chance = fock.gaussify(rho)
        chances.append(chance)
        fidelity, successes = Gaussifier(squeezed(r, eta_a, eta_b), cutoff, rounds).outcome(gain, amplified)
        assert fidelity == approx(fock.teleportation_fidelity(rho), abs=2e-5)
        assert successes == approx(chances, abs=2e-5)


@pytest.mark.parametrize("r", [0.001, 1.2, 3.0])
@pytest.mark.parametrize("eta", [1e-6, 0.7, 1.0])
def test_gaussification_leaves_a_gaussian_state_alone(r, eta):
    state = squeezed(r, eta, eta)
    a, b, c = covariances(state)
    vacuum_overlap = 4 / ((a + 1) * (b + 1) - c**2)
    fidelity, successes = Gaussifier(state, 4, 2).outcome(1.0, 1.0)
    assert fidelity == approx(state.fidelity, rel=1e-4)
    assert successes == approx([vacuum_overlap] * 2, rel=1e-4)
