import gzip
import os

import pytest

from apcd.errors import InputError
from apcd.tools.logs.follow import follow
from apcd.tools.logs.news import SETTLING_POLLS
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.text.options import LogOptions

HEADER = "ts,link,f0,loss_db\n"


class Finished(Exception):
    pass


@pytest.fixture
def notes():
    return Notes()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "live.csv"


@pytest.fixture
def watch(file, notes):
    """Runs one action each time the follower waits. Returns what was delivered before each, and after all."""

    def watch(*actions):
        delivered, remaining = [[]], iter(actions)

        def pause():
            if (action := next(remaining, None)) is None:
                raise Finished
            delivered.append([])
            action()

        with pytest.raises(Finished):
            follow(
                file, ["a-b"], LogOptions(), notes, lambda sample: delivered[-1].append(sample.values), pause
            )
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
        [{"loss_db": 3}, {"f0": 0.92}],  # Each with its own time.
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
    delivered = watch(lambda: file.write_text("".join(f"{n},a-b,,{n}\n" for n in range(2, 9))))
    assert delivered[1] == [{"loss_db": n} for n in range(2, 9)]


def saving(file, text):
    def save():
        file.with_suffix(".new").write_text(text)
        file.with_suffix(".new").replace(file)

    return save


def rows(*times):
    return "".join(f"{ts},a-b,0.9{ts},\n" for ts in times)


def after_the_start(delivered):
    return [values for batch in delivered[1:] for values in batch]


SETTLE = [lambda: None] * SETTLING_POLLS


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("times", [(1, 2, 3, 4, 5), (5, 4, 3, 2, 1), (3, 4, 5), (5, 4)])
def test_a_file_that_is_saved_again_gives_only_its_new_rows_in_order(file, watch, times, in_place):
    file.write_text(HEADER + rows(*sorted((1, 2, 3), reverse=times[0] == 5)))
    text = HEADER + rows(*times)
    delivered = watch((lambda: file.write_text(text)) if in_place else saving(file, text), *SETTLE)
    assert delivered[:2] == [[{"f0": 0.93}], [{"f0": 0.94}, {"f0": 0.95}]]
    assert not any(delivered[2:])


def test_a_file_may_be_caught_half_saved(file, watch):
    file.write_text(HEADER + rows(1, 2, 3))
    delivered = watch(lambda: file.write_text(HEADER + rows(1)), appending(file, rows(2, 3, 4)), *SETTLE)
    assert after_the_start(delivered) == [{"f0": 0.94}]


def test_a_file_with_no_times_may_be_saved_again(file, watch):
    file.write_text("f0,loss_db\n0.91,\n0.92,\n")
    assert watch(saving(file, file.read_text() + "0.93,\n")) == [[{"f0": 0.92}], [{"f0": 0.93}]]


@pytest.mark.parametrize(
    "text", ["1,a-b,0.91,3\n2,a-b,0.8,\n", "2,a-b,0.8,\n2,a-b,0.92,\n1,a-b,0.91,3\n", "0,a-b,0.8,\n"]
)
def test_a_corrected_value_or_a_restarted_clock_takes_effect(file, watch, text):
    file.write_text(HEADER + "1,a-b,0.91,3\n2,a-b,0.92,\n")
    delivered = watch(saving(file, HEADER + text), *SETTLE, appending(file, rows(1)))
    assert after_the_start(delivered) == [{"f0": 0.8}, {"f0": 0.91}]


def test_outages_carry_over_from_the_old_rows(file, watch):
    file.write_text("ts,transmittance,status,f0\n2,0,,\n1,1,,\n")
    assert watch(appending(file, "3,,,0.9\n4,,down,\n5,1,,\n")) == [
        [{"loss_db": 0}, {"up": False}],
        [{"f0": 0.9, "up": True}, {"up": False}, {"loss_db": 0}],
    ]


@pytest.mark.parametrize(
    "bad",
    [
        "14:05,a-b,0.9,",
        "5,a-b,0.9,",
        "01/02/2026 14:05,a-b,0.9,",
        "2026-03-17 14:05 CST,a-b,0.9,",
        "2026-03-17 14:05,a-b,,0",
        "# restarted, link, fidelity, loss",
        "restarted, fidelity, loss, T2",
    ],
)
def test_one_bad_row_is_reported_and_costs_no_other(file, watch, notes, bad):
    file.write_text("time,link,f0,status\n2026-03-17 14:00,a-b,0.8,up\n")
    delivered = watch(appending(file, f"{bad}\n2026-03-17 14:06,a-b,0.91,\n"))
    assert delivered[1] == [{"f0": 0.91}]
    assert "(line 3)" in notes.summary()[0]


@pytest.mark.parametrize("in_place", [False, True])
def test_lines_are_counted_from_the_top_of_a_replaced_file(file, watch, notes, in_place):
    file.write_text(HEADER + rows(1, 2, 3) + "4,a-b,old,1\n")
    text = HEADER + "5,a-b,new,1\n"
    watch((lambda: file.write_text(text)) if in_place else saving(file, text), appending(file, "6,x,0.9,\n"))
    *_, cells, links = notes.summary()
    assert "2 cells (line 2; 1 before the file was replaced), such as 'new'" in cells
    assert "1 row (line 3)" in links


def test_lines_are_counted_on_in_a_file_that_is_saved_with_more_rows(file, watch, notes):
    file.write_text(HEADER + rows(1, 2))
    watch(saving(file, HEADER + rows(1, 2) + "3,x,0.9,\n"))
    assert "(line 4)" in notes.summary()[-1]


def test_a_row_that_is_reported_after_its_file_was_replaced_keeps_its_line(file, watch, notes):
    file.write_text("ts,qber\n1,0.01\n2,0\n")
    watch(saving(file, "ts,qber\n3,0.02\n"))
    assert "(line 3)" in notes.summary()[-1]


def test_a_column_of_hours_counts_even_while_it_is_empty(file, watch):
    file.write_text("Date,Hour,f0\n2026-03-17,,0.8\n")
    assert watch(appending(file, "2026-03-17,14,0.9\n")) == [[], [{"f0": 0.9}]]


def test_one_doubtful_record_costs_no_other(file, watch):
    file.write_text('{"f0": 0.8}\n')
    assert watch(appending(file, '{"f0": 0.5, "fidelity": 0.6}\n{"f0": 0.9}\n'))[1] == [{"f0": 0.9}]


def test_a_doubt_about_a_whole_column_stops(file, watch):
    file.write_text("ts,link,f0,T2\n1,a-b,0.9,\n")
    with pytest.raises(InputError, match="--unit T2=s"):
        watch(appending(file, "2,a-b,0.9,120\n"))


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
