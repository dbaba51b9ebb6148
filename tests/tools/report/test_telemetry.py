import math

import pytest
from hypothesis import given, strategies as st

from apcd.core.network.link import Link
from apcd.tools.replay.result import ReplayResult
from apcd.tools.report.telemetry import bin_telemetry
from apcd.trace_file import Sample


def binned(samples, end, bins):
    result = ReplayResult(start=0, end=end, samples=len(samples), bins=bins, requests={})
    return bin_telemetry(samples, {"a-b": Link(name="a-b", nodes=("a", "b"), f0=0.9)}, result)


@given(st.dictionaries(st.integers(0, 63), st.floats(0, 30), min_size=1))
def test_bins_equal_those_of_the_values_held_second_by_second(changes):
    history = binned([Sample(ts, "a-b", {"loss_db": v}) for ts, v in sorted(changes.items())], 64, 8)
    held = {now: changes[max(ts for ts in changes if ts <= now)] for now in range(min(changes), 64)}
    bins = [[value for now, value in held.items() if now // 8 == index] for index in range(8)]
    loss = history["a-b", "loss_db"]
    assert loss.means == pytest.approx([sum(values) / len(values) if values else None for values in bins])
    assert loss.lowest == [min(values, default=None) for values in bins]
    assert loss.highest == [max(values, default=None) for values in bins]


def test_bell_weights_outages_an_endless_t2_and_a_last_sample():
    samples = [
        Sample(0, "a-b", {"bell": [0.9, 0.1, 0, 0], "t2_s": 1.0, "up": True}),
        Sample(0, "b-c", {"f0": 0.5}),
        Sample(2, "a-b", {"t2_s": math.inf}),
        Sample(3, "a-b", {"up": False}),
        Sample(4, "a-b", {"f0": 0.7}),
    ]
    found = binned(samples, 4, 2)
    assert {key: history.means for key, history in found.items()} == {
        ("a-b", "f0"): [0.9, 0.9],
        ("a-b", "t2_s"): [1.0, None],
        ("a-b", "down"): [0.0, 0.5],
    }
    assert found["a-b", "f0"].lowest == [0.9, 0.7]
