import gzip
import os

import pytest

from apcd.core.errors import InputError
from apcd.tools.traces import live_text
from apcd.tools.traces.follow import follow
from apcd.tools.traces.notes import Notes
from apcd.tools.traces.options import LogOptions

HEADER = "ts,link,f0,loss_db\n"


class Finished(Exception):
    pass


@pytest.fixture
def file(tmp_path):
    return tmp_path / "live.csv"


@pytest.fixture
def watch(file, monkeypatch):
    """Runs one action each time the follower waits. Returns what was delivered before each, and after all."""

    def watch(*actions):
        delivered, remaining = [[]], iter(actions)

        def instead_of_sleeping(_):
            if (action := next(remaining, None)) is None:
                raise Finished
            delivered.append([])
            action()

        monkeypatch.setattr(live_text.time, "sleep", instead_of_sleeping)
        with pytest.raises(Finished):
            follow(file, ["a-b"], LogOptions(), Notes(), lambda sample: delivered[-1].append(sample.values))
        return delivered

    return watch


def appending(file, text):
    def append():
        with file.open("ab") as stream:
            stream.write(text.encode() if isinstance(text, str) else text)

    return append


def test_only_the_newest_of_the_old_values_are_sent_and_then_each_finished_row(file, watch):
    file.write_text(HEADER + "2,a-b,0.92,\n1,a-b,0.91,3\n3,a-b,,4")
    assert watch(appending(file, ".5\n4,a-b,0.94,\n")) == [
        [{"f0": 0.92, "loss_db": 3}],
        [{"loss_db": 4.5}, {"f0": 0.94}],
    ]


def test_a_file_may_begin_empty_and_be_written_byte_by_byte(file, watch):
    file.touch()
    content = (HEADER + "1,a-b,0.91,\n2,a-b,0.92,\n").replace("\n", "\r\n").encode("utf-16")
    delivered = watch(*(appending(file, bytes([byte])) for byte in content))
    assert [values for batch in delivered for values in batch] == [{"f0": 0.91}, {"f0": 0.92}]


def test_a_title_and_a_header_may_wait_for_their_first_row(file, watch):
    file.write_text("Log of lab 2\n" + HEADER)
    assert watch(appending(file, "1,a-b,0.91,\n")) == [[], [{"f0": 0.91}]]


def test_rotation_by_renaming_loses_nothing_and_may_change_the_columns(file, watch):
    file.write_text(HEADER + "1,a-b,0.91,\n")
    old = file.with_suffix(".1")
    delivered = watch(
        lambda: file.rename(old),
        file.touch,
        appending(old, "2,a-b,0.92,\n"),
        appending(file, "ts,link,loss_db,f0\n3,a-b,0.5,0.93\n"),
    )
    assert delivered == [[{"f0": 0.91}], [], [], [{"f0": 0.92}], [{"loss_db": 0.5, "f0": 0.93}]]


def test_truncation_is_seen_even_if_the_file_has_grown_back(file, watch):
    file.write_text(HEADER + "1,a-b,0.91,\n")
    delivered = watch(lambda: file.write_text("".join(f"{n},a-b,,{n}\n" for n in range(9))))
    assert delivered[1] == [{"loss_db": n} for n in range(9)]


def test_a_compressed_file_cannot_be_followed(file, watch):
    file.write_bytes(gzip.compress((HEADER + "1,a-b,0.91,\n").encode()))
    with pytest.raises(InputError, match="zcat"):
        watch()


@pytest.mark.parametrize(
    ("first", "later"), [("link,f0\na-b,0.91\n", "a-b,0.92"), ('{"f0": 0.91}\n', '{"f0": 0.92}\n')]
)
def test_a_pipe_is_delivered_row_by_row_and_needs_no_times(file, first, later):
    os.mkfifo(file)
    pipe = os.open(file, os.O_RDWR)
    os.write(pipe, first.encode())
    delivered = []

    def deliver(sample):
        delivered.append(sample.values)
        if len(delivered) == 1:
            os.write(pipe, later.encode())
            os.close(pipe)

    follow(file, ["a-b"], LogOptions(), Notes(), deliver)
    assert delivered == [{"f0": 0.91}, {"f0": 0.92}]
