import cProfile
import pstats

import pytest

from apcd.core.validation.errors import InputError


def wide(count, heading):
    names = ",".join(heading.format(number) for number in range(count))
    return f"ts,link,f0,{names}\n" + "".join(f"{ts},a-b,0.9{',0.5' * count}\n" for ts in (1, 2, 3))


@pytest.mark.parametrize("heading", ["sensor{}", "l{} T2 (s)"])
def test_work_grows_linearly_with_the_columns(read, heading):
    def calls(count):
        links = ["a-b", *(f"l{number}" for number in range(count))]
        with cProfile.Profile() as profile:
            read(wide(count, heading), links=links)
        return pstats.Stats(profile).total_calls

    assert calls(300) < 3.3 * calls(100)


def test_too_many_columns_are_refused(read):
    with pytest.raises(InputError, match="more than 20,000 columns"):
        read("ts,link,f0" + ",x" * 20_000 + "\n1,a-b,0.9" + ",1" * 20_000)


@pytest.mark.parametrize("filler", [" ", "7", "_", "word "])
def test_a_huge_heading_or_cell_costs_only_itself(read, filler):
    huge = f"1{filler * (1_100_000 if len(filler) == 1 else 21_000)}1"
    log = read(f"ts,link,f0,x{huge}\n1,a-b,0.9,\n2,a-b,{huge},\n{huge},a-b,0.7,\n4,a-b,0.8,{huge}\n")
    assert [(sample.ts, sample.values) for sample in log] == [(1, {"f0": 0.9}), (4, {"f0": 0.8})]
    assert "'#4=METRIC'" in log.notes[0]
    assert max(map(len, log.notes)) < 1500
