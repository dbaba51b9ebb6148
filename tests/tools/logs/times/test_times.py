import re
from datetime import UTC, datetime

import pytest

from apcd.errors import InputError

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
        ("Date,Time,AM/PM", "3/17/2026,12:00:00,PM", {"strict": True}),
        ("Date,Time,AM/PM", "3/17/2026,1:00,p.m.", BERLIN),
        ("Date,Time,AM/PM", "3/17/2026,13:00,PM", BERLIN),
        ("Date,Time,AM/PM,TZ", "3/18/2026,12:00,AM,+12:00", {}),
        ("Time,", "2026-03-17 01:00,PM", BERLIN),
        ("Time,Half", "2026-03-17 01:00,PM", {"map": {"Half": "am_pm"}} | BERLIN),
        ("Time,Fibre", "2026-03-17 13:00,PM", BERLIN),
        ("Date,Hour", "2026-03-17,12", {"strict": True}),
        ("Date,Hour", "2026-03-17,12:00", {}),
        ("Date,Hour (UTC+2)", "2026-03-17,14", {}),
        ("Date,Hour,AM/PM", "2026-03-17,1,PM", BERLIN),
        ("Date,Hours", "2026-03-17,12", {"map": {"Hours": "hour"}}),
        ("Date,Hour", "2026-03-17,1200", mapped("Date", "Hour") | {"time_format": "%Y-%m-%d %H%M"}),
        ("Date,Hour,Min,Sec,UTC offset", "2026-03-17,17,30,0,5.5", {"strict": True}),
        ("Year,Month,Day,Hour,Minute", "2026,3,17,12,0", {"strict": True}),
        ("Year,Month,Day,Time", "2026,Mar,17,12:00", {}),
        ("Year,Month,Day,Date,Time", "2026,3,17,2026-03-17,12:00", {}),
        ("Time,Hour,Min", "2026-03-17 12:00,3,4", {}),
        ("Date,Start time", "2026-03-17,12:00", {"strict": True}),
        ("Date,Start time,End time", "2026-03-17,11:00,12:00", mapped("End time")),
        ("Time,Start time", "2026-03-17 12:00,09:00", {}),
        ("time,timezone", "2026-03-17 14:00,+02:00", {"strict": True}),
        ("time,Time zone", "17.03.2026 13:00,Europe/Berlin", {"timezone": "UTC"}),
        ("time,Zone", "2026-03-17 13:00,CET", BERLIN),
        ("time,tz", "2026-03-17 07:00,-5", {}),
        ("time,tz", "2026-03-17T12:00Z,Europe/Berlin", {}),
        ("time,tz", f"{NOON},Europe/Berlin", {}),
        ("time,tz", f"{NOON},UTC", {}),
        ("time,tz", "46098.625,UTC+3", {"unit": {"time": "excel"}}),
        ("Time (UTC),tz", "2026-03-17 12:00,Europe/Berlin", {}),
        ("time,Zone,Offset", "2026-03-17 12:00,B,-1200", {}),
        ("time,Site", "2026-03-17 13:00,Europe/Berlin", {"map": {"Site": "zone"}}),
        ("# All times are UTC+2\ntime", "2026-03-17 14:00", BERLIN),
        ("Link log\nTime zone: Europe/Berlin\nDate,Time", "2026-03-17,13:00", {}),
        ("# Times in CET (UTC+1)\n# Saved 2026-06-01 09:00 CEST\ntime", "2026-03-17 13:00", {}),
        ("# Times in CET\ntime", "2026-03-17 13:00", BERLIN),
        ("# Times in CET\ntime", str(NOON), {}),
        ("# Times in UTC+2\nTime (UTC)", "2026-03-17 12:00", {}),
        ("# Saved 2026-06-01 09:00 UTC\ntime", "2026-03-17 13:00", BERLIN),
        ("WEST campus, detuning -1550\ntime", "2026-03-17 12:00", {}),
        ("time", "202603171200", {}),
        ("time", "2603171200", {"time_format": "%y%m%d%H%M"}),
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
        ("Time,Fibre", "2026-03-17 01:00,PM", {}, "--map Fibre=am_pm, or --map Fibre=ignore"),
        ("Date,Hours", "2026-03-17,12", {}, "--map Hours=hour"),
        ("Date,Hour", "2026-03-17,1200", {}, "--map Date=time --map Hour=time --time-format"),
        ("Date,Hour", "2026-03-17,12.30", {}, "--map Hour=ignore"),
        ("Date,Duration", "2026-03-17,00:10:00", {}, "--map Duration=ignore"),
        ("Date,Logged", "2026-03-17,2026-03-17 12:00", {}, "--map Logged=time"),
        ("Date,Start time,End time", "2026-03-17,11:00,12:00", {}, "--map 'Start time=time'"),
        ("Date,Time,Sec", "2026-03-17,12:00,30", {}, "--map Sec=second"),
        ("Time,X", "2026-03-17 12:00,3", {"map": {"X": "hour"}}, "no place for it"),
        ("time,tz", "2026-03-17 12:00,CST", {}, "--timezone"),
        ("time,tz", "2026-03-17 12:00,-120", {}, "--timezone"),
        ("time,Site", "2026-03-17 13:00,Europe/Berlin", {}, "--map Site=zone"),
        ("# Times in CET\ntime", "2026-03-17 13:00", {}, "--timezone"),
        ("# All times are Pacific time\ntime", "2026-03-17 13:00", {}, "--timezone"),
        ("# Times are local and not UTC\ntime", "2026-03-17 13:00", {}, "--timezone"),
        ("# Times in UTC+1 or UTC+2\ntime", "2026-03-17 13:00", {}, "--timezone"),
        ("# Export time 2026-06-01 09:00:00+02:00\ntime", "2026-03-17 13:00", {}, "--timezone"),
        ("timestamp", "2603171400", {}, "--unit timestamp=s, or --time-format %y%m%d%H%M or %d%m%y%H%M"),
        ("timestamp", "2603171400.0", {}, "%y%m%d%H%M.%f"),
        ("timestamp", "2026031714", {}, "%Y%m%d%H"),
        ("timestamp", "703261400", {}, "%d%m%y%H%M"),
        ("timestamp", "260317", {}, "%y%m%d"),
        ("timestamp", "17032026", {}, "%d%m%Y"),
        ("timestamp", "260317140000", {}, "%y%m%d%H%M%S"),
        ("timestamp", "2026031714000000", {}, "--unit timestamp=us"),
        ("timestamp", "140000", {}, "%H%M%S"),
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
        ("Date,Hour", "2026-03-17,", "2026-03-17,12"),
        ("Date,Time,AM/PM", "2026-03-17,11:00,", "2026-03-17,12:00,PM"),
        ("Date,Time,AM/PM", "2026-03-17,14:00,AM", "2026-03-17,12:00,PM"),
        ("time,tz", "2026-03-17 11:00,", "2026-03-17 14:00,+02:00"),
        ("time", "11:00", "2026-03-17 12:00"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_half_a_time_costs_only_its_row(read, headings, bad, good, order):
    log = read(table(headings, *(bad, good)[::order]))
    assert [sample.ts for sample in log] == [NOON]
    assert "skipped 1 row" in log.notes[-1]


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


def test_each_row_has_its_own_parts(read):
    text = table("Date,Time,Sec,AM/PM,tz", "3/17/2026,11:59,1.5,AM,UTC", "3/17/2026,11:59,2,PM,+12:00")
    log = read(text, map={"Sec": "second"}, links=None)
    assert [sample.ts - NOON for sample in log] == [-58.5, -58]
    assert "the time is taken from 'Date', 'Time', 'Sec', 'AM/PM', 'tz'" in log.notes[0]


def test_a_daily_log_may_have_other_columns(read):
    assert read(table("Date,Integration time (s),Min", "2026-03-17,10,3")).start == NOON - 12 * 3600


def test_a_stated_zone_holds_until_another_is_stated(read):
    log = read(
        "time,link,f0\n# times in UTC+2\n2026-03-17 14:00,a-b,0.7\n"
        + table("# Second run\ntime", "2026-03-17 14:01")
        + table("# Times in UTC+1\ntime", "2026-03-17 13:02")
    )
    assert [sample.ts - NOON for sample in log] == [0, 60, 120]
    assert "going by the title, the times are in UTC+2" in log.notes[0]


@pytest.mark.parametrize(
    ("heading", "later", "options"),
    [("ts", [1703261460], {}), ("ts", [], {"unit": {"ts": "s"}}), ("Unix time", [], {}), ("ts (s)", [], {})],
)
def test_a_unix_time_that_spells_a_date_is_settled_by_its_company(read, heading, later, options):
    assert read(table(heading, 1703261400, *later), **options).start == 1703261400


def test_a_compact_date_may_have_lost_its_leading_zero(read):
    assert read(table("time", "103261200"), time_format="%d%m%y%H%M").start == NOON - 16 * 86400


def test_a_past_unix_time_under_ts_is_read_although_it_spells_a_date(read):
    log = read("ts,link,f0\n1710151200,a-b,0.9\n1710151201,a-b,0.91\n")
    assert [sample.ts for sample in log] == [1710151200, 1710151201]
    assert any("is read as Unix time" in note for note in log.notes)
