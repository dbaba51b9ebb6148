import json
import math
import subprocess
import sys

import pytest

from apcd.errors import InputError
from apcd.tools.logs.log import read_log
from apcd.trace_file import Sample, TraceWriter

SAMPLES = [
    Sample(1.5, "Köln-Bonn", {"f0": 0.9, "up": True}, stamp=1.25),
    Sample(2.5, 'b"c', {"t2_s": math.inf}),
    Sample(3.5, "c-d", {"bell": [0.7, 0.1, 0.1, 0.1]}, truth={"f0": 0.7}),
]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "trace.jsonl"


def write(file, samples, **options):
    with TraceWriter(file, **options) as writer:
        for sample in samples:
            writer.write_sample(sample)


def test_the_stored_format_is_as_documented(file):
    with TraceWriter(file) as writer:
        writer.write_sample(Sample(1.5, "a-b", {"f0": 0.9}, stamp=1.25))
        writer.write_plan(2.0, "ab", 7, {"steps": []}, "f0 fell")
    assert list(map(json.loads, file.read_text().splitlines())) == [
        {"apcd_trace": 1},
        {"ts": 1.5, "link": "a-b", "f0": 0.9, "stamp": 1.25},
        {"ts": 2.0, "path": "ab", "version": 7, "why": "f0 fell", "plan": {"steps": []}},
    ]
    log = read_log([file])
    assert (len(log), log.notes, log.synthetic) == (1, (), False)


def test_a_cut_at_any_byte_loses_only_the_record_it_falls_in(file):
    write(file, SAMPLES)
    whole = file.read_bytes()
    ends = [at for at, byte in enumerate(whole) if byte == ord("\n")][1:]
    later = Sample(9.0, "a-b", {"f0": 0.5})
    for cut in range(len(whole) + 1):
        file.write_bytes(whole[:cut])
        complete = SAMPLES[: sum(end <= cut for end in ends)]
        if complete:
            assert list(read_log([file])) == complete
        write(file, [later])
        log = read_log([file])
        assert list(log) == [*complete, later]
        assert len(log.notes) == (cut > whole.index(b"\n") and b"\n" not in whole[cut - 1 : cut + 1])


def test_rotation_keeps_the_newest_files_across_restarts(file):
    samples = [Sample(float(n), "a-b", {"loss_db": n}) for n in range(100)]
    for half in (samples[:50], samples[50:]):
        write(file, half, max_bytes=400, keep=2)
    files = sorted(file.parent.iterdir())
    assert [kept.name for kept in files] == ["trace.000008.jsonl", "trace.000009.jsonl", "trace.jsonl"]
    assert all(kept.stat().st_size < 450 for kept in files)
    assert list(read_log(files)) == samples[77:]  # Eleven fit in a file.


def test_writing_goes_on_after_a_full_disk(file):
    script = """
import resource, sys
from apcd.trace_file import Sample, TraceWriter
unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
with TraceWriter(sys.argv[1]) as writer:
    for ts, limit in enumerate([unlimited, (70, unlimited[1]), unlimited]):
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        writer.write_sample(Sample(ts, "a-b", {"f0": 0.9}))
        try:
            writer.flush()
        except OSError:
            print("failed", ts)
"""
    result = subprocess.run([sys.executable, "-c", script, file], capture_output=True, text=True)
    assert result.stdout == "failed 1\n"
    assert [sample.ts for sample in read_log([file])] == [0, 2]


def test_another_file_or_a_newer_version_is_left_alone(file):
    for content, cause in [("ts,f0\n", "is not a trace"), ('{"apcd_trace":2}\n', "has version 2")]:
        file.write_text(content)
        with pytest.raises(InputError, match=cause):
            TraceWriter(file)
        assert file.read_text() == content
    with pytest.raises(InputError, match="has version 2"):
        read_log([file])
