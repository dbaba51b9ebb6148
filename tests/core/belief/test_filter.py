"""The filter alone, against closed forms."""

import math

import numpy as np
import pytest

from apcd.core.belief.filter import Filter
from apcd.core.belief.laws import Arrivals, Failures
from apcd.core.belief.variables import Key, Prior

KEY, ONE = Key("raw", "ab"), np.ones((1, 1))


def holding(keys, sd, jump=0.0, jumps_per_hour=0.0):
    own = Filter()
    for key in keys:
        own.add(key, Prior(sd, jump, jumps_per_hour), 0.0)
    return own


def posterior(own, weights=(1.0,)):
    """Of the sum by these weights, under the priors as they were given."""
    (block,) = own.blocks
    return block.rows["mean"] @ weights, weights @ block.cov @ weights


@pytest.mark.parametrize("pieces", [1, 10, 600])
def test_tests_give_the_beta_posterior_however_they_are_cut(pieces):
    a, b = 8.0, 92.0
    own = holding([KEY], math.sqrt(a * b / (a + b) ** 2 / (a + b + 1)))
    outcomes = np.random.default_rng(0).random(600) < 0.14
    for piece in np.split(outcomes, pieces):
        own.take([KEY], ONE, [Failures(piece.sum(), len(piece), a / (a + b))], 0.0)
    shift, variance = posterior(own)
    a, b = a + outcomes.sum(), b + (~outcomes).sum()
    assert 0.08 + shift == pytest.approx(a / (a + b), abs=0.001)
    assert variance == pytest.approx(a * b / (a + b) ** 2 / (a + b + 1), rel=0.02)


@pytest.mark.parametrize("pieces", [1, 10, 600])
def test_arrivals_give_the_gamma_posterior_however_they_are_cut(pieces):
    own, came = holding([KEY], 0.5), np.random.default_rng(0).poisson(0.3, 600)
    for piece in np.split(came, pieces):
        own.take([KEY], ONE, [Arrivals(piece.sum(), 0.5 * len(piece))], 0.0)
    shift, variance = posterior(own)
    assert math.exp(shift) == pytest.approx((4 + came.sum()) / (4 + 300))
    assert variance == pytest.approx(1 / (4 + came.sum()))


def test_counts_of_several_variables_give_the_least_squares_fit():
    rng, keys = np.random.default_rng(0), [Key("raw", name) for name in "abcd"]
    own, slopes = holding(keys, 0.01), rng.uniform(0, 1, (40, 4))
    wrong = rng.binomial(2000, 0.4 + slopes @ rng.normal(0, 0.01, 4))
    for row, count in zip(slopes, wrong, strict=True):
        own.take(keys, row[None], [Failures(count, 2000, 0.4)], 0.0)
    cov = np.linalg.inv(np.eye(4) / 0.01**2 + slopes.T @ slopes * 2000 / 0.24)
    mean = cov @ slopes.T @ (wrong / 2000 - 0.4) * 2000 / 0.24
    for weights in (*np.eye(4), np.ones(4), np.array([1, -1, 0, 0])):
        shift, variance = posterior(own, weights)
        assert shift == pytest.approx(weights @ mean, abs=0.05 * math.sqrt(variance))
        assert variance == pytest.approx(weights @ cov @ weights, rel=0.03)


def test_what_fades_is_a_mixture_of_what_was_learnt_and_the_prior():
    own = holding([KEY], 0.03)
    own.take([KEY], ONE, [Failures(3000, 10_000, 0.05)], 0.0)
    mean, variance = posterior(own)
    for _ in range(2):
        own.fade([KEY], 0.5)
    square = 0.25 * (variance + mean**2) + 0.75 * 0.03**2
    assert posterior(own) == pytest.approx((mean / 4, square - (mean / 4) ** 2))
