import re
from datetime import UTC, datetime

import pytest

from apcd.core.errors import InputError

NOON = datetime(2026, 3, 17, 12, tzinfo=UTC).timestamp()
BERLIN = {"timezone": "Europe/Berlin"}


def table(headings, *times):
    return f"{headings},link,f0\n" + "".join(f"{time},a-b,0.{n}\n" for n, time in enumerate(times, 1))


def mapped(*columns):
    return {"map": dict.fromkeys(columns, "time")}


@pytest.mark.parametrize(
    ("headings", "cells", "options"),
    [
        ("Date (dd/mm/yyyy),Time (UTC+2)", "17/03/2026,14:00", {}),
        ("Date (UTC+2),Time (hh:mm)", "17/03/2026,14:00", {}),
        ("Time UTC+2", "2026-03-17 14:00", {}),
        ("Time in GMT-05:00", "2026-03-17 07:00", {}),
        ("UTC+2", "2026-03-17 14:00", BERLIN),
        ("Time (local) [Europe/Berlin]", "2026-03-17 13:00", {}),
        ("Time CET (UTC+1)", "2026-03-17 13:00", {}),
        ("Time CET", "2026-03-17 13:00", BERLIN),
        ("Time (UTC+3)", "46098.625", {"unit": {"time": "excel"}}),
        ("Time (UTC+2),Elapsed (s)", "2026-03-17 14:00,0", mapped("Time (UTC+2)")),
        ("Logged (UTC+2)", "2026-03-17 14:00", mapped("#1")),
        ("logged_utc", "2026-03-17 12:00", mapped("logged_utc") | BERLIN),
        ("Date,Time (local),Time (UTC)", "2026-03-17,13:00,12:00", mapped("Time (UTC)") | {"strict": True}),
        ("Date,Time,Timestamp", f"2026-03-17,13:00,{NOON}", mapped("Timestamp")),
        ("Date,Time", "2026-03-17 00:00:00,12:00:00", {}),
        ("Date,Time", "2026-03-17T00:00:00+01:00,13:00:00", {}),
        ("Date,Time", "3/17/2026 12:00:00 AM,1899-12-30 12:00:00", {}),
        ("Date,Time", "46098,12:00", {"unit": {"Date": "excel"}}),
        ("Time,Date", "12,2026-03-17", mapped("Date", "Time") | {"time_format": "%Y-%m-%d %H"}),
        ("Day,Date,Time", "Tue,2026-03-17,12:00", {"strict": True}),
        ("Day,Time", "Tue,2026-03-17 12:00", {}),
        ("time", "2026-03-17 01:00:00.000000 PM +01:00", {}),
        ("time", "Tue Mar 17 12:00:00 UTC 2026", {}),
        ("time", "Tue Mar 17 13:00:00 CET 2026", BERLIN),
        ("time", "Tue Mar 17 2026 13:00:00 GMT+0100 (Central European Standard Time)", {}),
        ("time", "2026-03-17 13:00:00 +0100 CET", {}),
    ],
)
def test_every_way_to_write_noon(read, headings, cells, options):
    assert [sample.ts for sample in read(table(headings, cells, cells), **options)] == [NOON, NOON]


@pytest.mark.parametrize(
    ("headings", "cells", "options", "advice"),
    [
        ("Time CET", "2026-03-17 13:00", {}, "--timezone"),
        ("Logged (CET)", "2026-03-17 13:00", mapped("#1"), "--timezone"),
        ("Time (UTC+5.5)", "2026-03-17 13:00", {}, "--timezone"),
        ("Time of run", "2026-03-17 13:00", {}, "--map COLUMN=time"),
        ("Date,Time (local),Time (UTC)", "2026-03-17,13:00,12:00", {}, "--map 'Time (local)=time'"),
        ("Date,Timestamp", "2026-03-17,2026-03-17 12:00", {}, "--map Timestamp=time"),
        ("Date (UTC),Time (UTC+2)", "2026-03-17,14:00", {}, "different time zones"),
        ("Date,Time", "46098,12:00", {}, "--unit Date=excel"),
    ],
)
def test_a_doubtful_time_names_its_option(read, headings, cells, options, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        read(table(headings, cells), **options)


@pytest.mark.parametrize(
    ("headings", "bad", "good"),
    [
        ("Date,Time", "2026-03-17,", "2026-03-17,12:00"),
        ("Date,Time", ",11:00", "2026-03-17,12:00"),
        ("time", "11:00", "2026-03-17 12:00"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_half_a_time_costs_only_its_row(read, headings, bad, good, order):
    log = read(table(headings, *(bad, good)[::order]))
    assert [sample.ts for sample in log] == [NOON]
    assert "skipped 1 row" in log.notes[0]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("names", [("CEST", "CET"), ("MESZ", "MEZ")])
def test_an_abbreviation_tells_apart_the_hour_that_comes_twice(read, names, order):
    text = table("time", *(f"2026-10-25 02:00 {name}" for name in names[::order]))
    midnight = datetime(2026, 10, 25, tzinfo=UTC).timestamp()
    expected = list(zip((midnight, midnight + 3600), (0.1, 0.2)[::order], strict=True))
    assert [(sample.ts, sample.values["f0"]) for sample in read(text, **BERLIN)] == expected
    with pytest.raises(InputError, match="a place that uses them"):
        read(text, timezone="+01:00")


@pytest.mark.parametrize("heading", ["ts", "time", "timestamp"])
def test_small_numbers_are_seconds_and_a_note_says_so(read, heading):
    text = table(heading, 0, 60000, 120000)
    log = read(text, strict=True)
    assert log.end == 120000
    assert f"read in seconds (see --unit {heading}=ms)" in log.notes[0]
    log = read(text, unit={heading: "ms"})
    assert (log.end, log.notes) == (120, ())


@pytest.mark.parametrize(("heading", "cell"), [("t_s", 5), ("ts", NOON)])
def test_a_time_whose_unit_is_clear_needs_no_note(read, heading, cell):
    assert read(table(heading, cell)).notes == ()
