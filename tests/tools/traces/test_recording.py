from apcd.protocol.wire.messages import SampleEcho
from apcd.tools.logs.log import read_log
from apcd.tools.traces.recording import Recording
from apcd.trace_file import TraceWriter


def test_gaps_are_counted_and_repeats_written_only_if_they_are_news(tmp_path):
    # A repeat, two samples, a repeat, a gap of three, a restart with a gap of one, a repeat with news.
    numbered = [(0, 0.9), (7, 0.9), (8, 0.8), (0, 0.8), (12, 0.7), (2, 0.6), (0, 0.5)]
    warnings = []
    with TraceWriter(tmp_path / "trace.jsonl") as writer:
        recording = Recording(writer, warnings.append)
        for now, (number, f0) in enumerate(numbered):
            recording.take(SampleEcho(link="a-b", received=now, ts=None, values={"f0": f0}, number=number))
    assert [sample.values["f0"] for sample in read_log([writer.file])] == [0.9, 0.9, 0.8, 0.7, 0.6, 0.5]
    assert (recording.samples, recording.missed, len(warnings)) == (6, 4, 1)
