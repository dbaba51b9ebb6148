from datetime import UTC, datetime

import pytest
from hypothesis import given, strategies as st

from apcd.tools.report.axes import linear_axis, rate_axis, time_axis

NINE = datetime(2026, 3, 23, 9, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("make", [linear_axis, rate_axis])
@given(st.lists(st.floats(0, 1e15), min_size=1, max_size=4))
def test_an_axis_holds_its_values_and_each_label_reads_as_its_place(make, values):
    axis = make(values)
    assert all(-1e-6 <= axis.percent(value) <= 100 + 1e-6 for value in values)
    assert 2 <= len(axis.ticks) <= 7
    for value, label in axis.ticks:
        assert axis.percent(float(label.replace(",", ""))) == pytest.approx(axis.percent(value), abs=0.01)


@pytest.mark.parametrize(
    ("seconds", "first_labels"),
    [
        (0, ["09:00:00.000"]),
        (1, ["09:00:00.000", "09:00:00.200"]),
        (120, ["09:00:00", "09:00:15"]),
        (86400, ["09:00", "12:00", "15:00", "18:00", "21:00", "24 Mar", "03:00"]),
        (6 * 86400, ["24 Mar", "25 Mar"]),
    ],
)
def test_times_are_labelled_as_finely_as_they_differ(seconds, first_labels):
    labels = [label for _, label in time_axis(NINE, NINE + seconds).ticks]
    assert labels[: len(first_labels)] == first_labels


@given(st.floats(-3e10, 1e10), st.floats(0.01, 2e10))
def test_any_period_has_a_few_labels(start, seconds):
    assert 2 <= len(time_axis(start, start + seconds).ticks) <= 9
