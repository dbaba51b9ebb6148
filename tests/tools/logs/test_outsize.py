import cProfile
import gzip
import json
import pstats
import tracemalloc
from itertools import repeat
from pathlib import Path

import pytest

from apcd.errors import InputError
from apcd.tools.logs.reader import Reader
from apcd.tools.logs.text import lines
from apcd.tools.logs.text.live import Pipe
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.text.options import LogOptions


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


@pytest.mark.parametrize("start", [b"", b"ts,link,f0\n1,a-b,0.9\n", b'{"ts": 1, "link": "a-b", "f0": 0.9}\n'])
def test_a_line_of_a_gigabyte_is_refused_in_little_memory(read, start):
    content = gzip.compress(start) + gzip.compress(b"1," * 500_000) * 1000
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="has a line of more than 16,000,000 characters"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_a_pipe_whose_line_never_ends_is_refused():
    pipe = Pipe(Path(), "pipe", None, chunks=repeat(b"x" * lines.CHUNK))
    with pytest.raises(InputError, match="has a line of more than"):
        next(Reader(None, LogOptions(), Notes()).samples(pipe))


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_array_may_be_longer_than_any_line(read, monkeypatch, indent):
    monkeypatch.setattr(lines, "MAX_LINE_LENGTH", 2 * lines.CHUNK)
    records = [{"ts": ts, "link": "a-b", "f0": 0.9, "note": "}, {" * 20} for ts in range(3000)]
    assert [sample.ts for sample in read(json.dumps(records, indent=indent))] == list(range(3000))


def test_thousands_of_unknown_columns_make_a_few_notes_and_all_are_listed(read, tmp_path):
    log = read(wide(12_000, "sensor{}"), unit={"ts": "s"}, skipped=tmp_path / "skipped.txt")
    assert len(log) == 3
    assert "skipped column 'sensor9'" in log.notes[9]
    assert log.notes[10:] == ("and 11,990 more notes like these; --skipped FILE lists all",)
    assert (tmp_path / "skipped.txt").read_text().count("skipped column") == 12_000


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_array_may_come_through_a_pipe_in_any_pieces(indent):
    text = json.dumps([{"ts": ts, "link": "a-b", "f0": 0.9} for ts in range(20)], indent=indent).encode()
    pipe = Pipe(Path(), "pipe", None, chunks=(text[at : at + 100] for at in range(0, len(text), 100)))
    assert [sample.ts for sample in Reader(None, LogOptions(), Notes()).samples(pipe)] == list(range(20))
