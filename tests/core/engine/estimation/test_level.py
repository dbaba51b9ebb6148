"""One metric through noise, against the truth that the samples were drawn from."""

import math
import random
from statistics import fmean

import pytest

from apcd.core.engine.estimation.level import Level
from apcd.core.engine.estimation.metrics import METRICS

CONFIGURED = 0.97


def followed(values, variances=None, **options):
    """The level and its deviation after each sample."""
    level, found = Level(METRICS["f0"], CONFIGURED, **options), []
    for index, value in enumerate(values):
        level.add(value, variances[index] if variances else None, 3.0 * index)
        found.append((level.level, level.sd))
    return found


def shots(rng, f0):
    total = rng.randint(100, 300)
    return sum(rng.random() < f0 for _ in range(total)) / total, total


@pytest.mark.parametrize(
    "values",
    [
        [0.93] * 20 + [0.92] * 3 + [0.925],
        [0.95, 0.9] * 30,
        [0.95 - 1e-4 * index for index in range(100)],
        [0.93, 0.9, 0.94, 0.91, 0.95],
        [0.93123, 0.81234, 0.96345, 0.85456, 0.97567],
    ],
    ids=["steps", "to and fro", "a ramp", "typed", "large jumps"],
)
def test_values_without_noise_are_believed_at_once(values):
    assert followed(values) == [(value, 0.0) for value in values]


@pytest.mark.parametrize("period", [9, 24, 100])
def test_a_sparsely_sampled_cycle_is_not_taken_for_noise(period):
    cycle = [0.92 + 0.02 * math.sin(0.3 + math.tau * index / period) for index in range(150)]
    assert [level for level, _ in followed(cycle)[40:]] == cycle[40:]


@pytest.mark.parametrize("stated", [False, True])
def test_shot_noise_averages_out_without_bias_whether_or_not_it_is_stated(stated):
    ends = []
    for seed in range(10):
        rng = random.Random(seed)
        samples = [shots(rng, 0.93) for _ in range(200)]
        variances = [f0 * (1 - f0) / total for f0, total in samples] if stated else None
        ends.append(followed([f0 for f0, _ in samples], variances)[-1])
    assert all(abs(level - 0.93) < 3 * sd < 0.018 for level, sd in ends)
    assert fmean(level for level, _ in ends) == pytest.approx(0.93, abs=0.0015)


def test_the_learnt_drift_comes_close_to_the_kalman_filter_that_knows_it():
    rng, truth, values, truths = random.Random(0), 0.9, [], []
    step, noise = 0.0005, 0.003
    for _ in range(3000):
        truths.append(truth := truth + rng.gauss(0, step))
        values.append(rng.gauss(truth, noise))
    found = followed(values)[200:]
    error = math.sqrt(
        fmean((level - true) ** 2 for (level, _), true in zip(found, truths[200:], strict=True))
    )
    best = math.sqrt((math.sqrt(step**4 + 4 * step**2 * noise**2) - step**2) / 2)
    assert error < 1.15 * best
    assert fmean(sd for _, sd in found) == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_a_fall_is_found_within_ten_samples_and_one_outlier_is_not_a_fall(seed):
    rng = random.Random(seed)
    steady = [rng.gauss(0.93, 0.019) for _ in range(200)]
    assert followed([*steady, 0.82])[-1][0] > 0.92
    assert followed(steady + [rng.gauss(0.88, 0.019) for _ in range(10)])[-1][0] < 0.9


def test_a_vague_sample_counts_for_less_than_a_sure_one():
    assert followed([0.85], [0.2**2])[-1][0] == pytest.approx(CONFIGURED, abs=0.002)
    assert followed([0.85], [0.001**2])[-1][0] == pytest.approx(0.85, abs=0.001)


def test_a_time_constant_of_zero_believes_every_sample():
    values = [random.Random(index).gauss(0.93, 0.02) for index in range(50)]
    assert [level for level, _ in followed(values, [4e-4] * 50, smoothing_s=0.0)] == values


@pytest.mark.parametrize("before", [[0.94, 0.94], [0.94 + 1e-6 * math.sin(index**2) for index in range(300)]])
def test_noise_is_learnt_after_samples_that_had_next_to_none(before):
    rng = random.Random(0)
    found = followed(before + [rng.gauss(0.93, 0.019) for _ in range(100)])
    assert all(abs(level - 0.93) < 0.012 and sd > 0 for level, sd in found[-60:])


def test_the_configs_value_gives_way_to_samples_that_are_a_little_off():
    rng = random.Random(0)
    level, _ = followed([rng.gauss(CONFIGURED - 0.004, 0.012) for _ in range(250)])[-1]
    assert level == pytest.approx(CONFIGURED - 0.004, abs=0.002)


def test_a_level_keeps_up_with_a_steady_drift():
    rng, truths = random.Random(0), [CONFIGURED - 1e-4 * index for index in range(1500)]
    found = followed([rng.gauss(truth, 0.002) for truth in truths])
    behind = fmean(
        (level - truth) / 1e-4 for (level, _), truth in zip(found[300:], truths[300:], strict=True)
    )
    assert abs(behind) < 3.0  # In samples. The best filter for a random walk is more than five behind.
