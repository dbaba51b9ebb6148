"""Every spelling of one log must give the same samples, or an error that names the option to give."""

import bz2
import gzip
import json
import lzma
import pickle
import random
import re
import shlex
import tracemalloc
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, strategies as st

from apcd.core.network.link import Link
from apcd.errors import InputError
from apcd.tools.logs.log import read_log

LINKS = ("a-b", "b-c")
NINE = datetime(2026, 3, 23, 9, tzinfo=UTC).timestamp()
CLEAN = """\
ts,link,loss_db,f0,t2_s
2026-03-23T09:00:00Z,a-b,3.1,0.935,0.12
2026-03-23T09:00:00Z,b-c,4.0,0.92,0.11
2026-03-23T09:01:00Z,a-b,3.2,,0.118
"""
EXPECTED = [
    (NINE, "a-b", {"loss_db": 3.1, "f0": 0.935, "t2_s": 0.12}),
    (NINE, "b-c", {"loss_db": 4.0, "f0": 0.92, "t2_s": 0.11}),
    (NINE + 60, "a-b", {"loss_db": 3.2, "t2_s": 0.118}),
]


def both(qber):
    """What a QBER of no basis gives."""
    return {"qber_x": qber, "qber_z": qber, "up": True}


def listed(log):
    return [(sample.ts, sample.link, sample.values) for sample in log]


def values(log):
    return [sample.values for sample in log]


def notes(log):
    return "\n".join(log.notes)


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "metadata": "Operator,Kim,,,\nDate,2026-03-23,,,\nRows,3,,,\n" + CLEAN + ",,,,\n",
    "spreadsheet": """Log of lab 2

Zeit;LINK;Loss (dB);Fidelity [%];T2 (µs)
23.03.2026 09:01:00;a-b;3,2;n/a;118.000
;;;;
23.03.2026 09:00:00;a-b;3,1;93,5;120.000
23.03.2026 09:00:00;B_C;4;92;110.000,0
""".encode("cp1252"),
    "units row and separate date": """date,time,link,loss,F0,T2
,,,dB,%,ms
3/23/2026,9:00 AM,a-b,3.1,93.5,120
3/23/2026,9:00 AM,b-c,4,92,110
3/23/2026,9:01 AM,a-b,3.2,no data,118
""",
    "units in cells": """time,link,loss,f0,t2
1774256400000,a-b,3.1 dB,93.5%,120 ms
1774256400000,b-c,4dB,0.92,0.11 s
1774256460000,a-b,3.2 dB,NaN,1.18e5 us
""",
    "wide": """time,a-b loss_db,a-b/f0,T2 a-b (ms),loss_b-c [dB],F0 (b-c),b-c.t2_ms
2026-03-23 09:00,3.1,0.935,120,4,0.92,110
2026-03-23 09:01,3.2,,118,,,
""",
    "wide with links above": """,a-b,,,b-c,,
time,loss_db,f0,t2_s,loss_db,f0,t2_s
2026-03-23 09:00,3.1,0.935,0.12,4,0.92,0.11
2026-03-23 09:01,3.2,,0.118,,,
""",
    "long": """time,link,metric,value,unit
1774256400,a-b,loss,3.1,dB
1774256400,b-c,loss,4,dB
1774256400,a-b,fidelity,93.5,%
1774256400,b-c,f0,0.92,
1774256400,a-b,T2,120,ms
1774256400,b-c,t2_s,0.11,
1774256460,a-b,loss_db,3.2,
1774256460,a-b,T2,118,ms
""",
    "columns of spaces": """# time link loss (dB) f0 t2_s
2026-03-23 09:00:00   a-b  3.1  0.935  0.12
2026-03-23 09:00:00   b-c  4.0  0.92   0.11
2026-03-23 09:01:00   a-b  3.2  nan    0.118
""",
    "joined files": """ts,link,loss_db,f0,t2_s
1774256400,a-b,3.1,0.935,0.12
\ufeffts,link,T2 (ms),loss_db,f0
1774256400,b-c,110,4,0.92
1774256460,a-b,118,3.2,
""",
    "json lines": "\n".join(json.dumps({"v": 1, "ts": ts, "link": link, **v}) for ts, link, v in EXPECTED),
    "json array": json.dumps([{"time": ts, "link": link, "values": v} for ts, link, v in EXPECTED], indent=1),
    "json by link": "\n".join(
        json.dumps({"ts": ts, link: v, "f0 b-c": float("nan")} if link == "a-b" else {"ts": ts, link: v})
        for ts, link, v in EXPECTED
    ),
    "json events": "\n".join(
        json.dumps({"rid": link, "ts": ts, "eventType": key, "value": value})
        for ts, link, v in EXPECTED
        for key, value in v.items()
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_samples(read, spelling):
    assert listed(read(SPELLINGS[spelling], strict=True)) == EXPECTED


def test_a_clean_log_needs_no_note(read):
    assert read(CLEAN).notes == ()


@pytest.mark.parametrize(
    "time",
    [
        "2026-03-23T10:00:00+01:00",
        "2026-03-23 14:30:00 +0530",
        "2026-03-23 09:00:00 UTC",
        "2026-03-23 09:00:00,000",
        "2026-3-23 9:00",
        "2026/03/23 09:00:00",
        "23/03/2026 09:00",
        "03-23-2026 09:00:00 am",
        "23 Mar 2026 09:00",
        "23-Mar-26 09:00",
        "March 23rd, 2026 at 9:00 AM",
        "Mon Mar 23 09:00:00 2026",
        "Mon, 23 Mar 2026 04:00:00 -0500",
        "23/Mar/2026 11:00:00 GMT+2",
        "2026年3月23日 09:00",
        "20260323T090000Z",
        "20260323090000",
        "2026-03-23_09-00-00",
        "1774256400.0",
        "1.7742564e9",
        "1774256400000000000",
    ],
)
def test_spellings_of_a_time(read, time):
    assert read(f"time;link;f0\n{time};a-b;0.9\n").start == NINE


@pytest.mark.parametrize(
    "time",
    ["2026-03-23 09.15", "2026-03-23_09-15", "2026-03-23T0915", "23.3.2026 9.15.00", "23/03/2026 9h15"],
)
def test_minutes_without_a_colon_are_minutes(read, time):
    assert read(f"time;link;f0\n{time};a-b;0.9\n").start == NINE + 15 * 60


@pytest.mark.parametrize(
    ("heading", "cell", "options", "expected"),
    [
        ("time", "2026-03-23 10:00", {"timezone": "Europe/Berlin"}, NINE),
        ("time", "2026-03-23T09:00Z", {"timezone": "Europe/Berlin"}, NINE),
        ("time", "2026-03-23 10:00 CET", {"timezone": "+01:00"}, NINE),
        ("Time (UTC+2)", "2026-03-23 11:00", {}, NINE),
        ("time_utc", "2026-03-23 09:00", {"timezone": "Europe/Berlin"}, NINE),
        ("time", "26|082|09", {"time_format": "%y|%j|%H"}, NINE),
        ("time", "09:00:00", {"time_format": "%H:%M:%S"}, 9 * 3600),
        ("time", "46104.375", {"unit": {"time": "excel"}}, NINE),
        ("MJD", "61122.375", {}, NINE),
        ("time", "3857101200", {"unit": {"time": "labview"}}, NINE),
        ("ts", "12.5", {}, 12.5),
        ("Elapsed (min)", "2", {}, 120),
        ("t_ms", "1500", {}, 1.5),
    ],
)
def test_times_that_need_a_heading_or_an_option(read, heading, cell, options, expected):
    assert read(f"{heading},link,f0\n{cell},a-b,0.9\n", **options).start == expected


def test_one_date_far_down_settles_the_order_of_all(read):
    rows = ["01/02/2026,a-b,0.9"] * 2000 + ["01/13/2026,a-b,0.8"]
    assert read("\n".join(["date,link,f0", *rows])).start == datetime(2026, 1, 2, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_comes_twice_keeps_its_order(read, direction):
    clock = ["01:40", "02:00", "02:20", "02:40", "02:00", "02:20", "02:40", "03:00"]
    rows = [f"2026-10-25 {time},a-b,{number}" for number, time in enumerate(clock)][::direction]
    log = read("\n".join(["time,link,loss_db", *rows]), timezone="Europe/Berlin")
    assert [(s.ts - log.start, s.values["loss_db"]) for s in log] == [(1200 * n, n) for n in range(8)]


@pytest.mark.parametrize(
    ("text", "advice", "expected"),
    [
        ("date,link,f0\n01/02/1970,a-b,0.9", "--date-order dmy", (31 * 86400, {"f0": 0.9})),
        ("elapsed,link,f0\n60,a-b,0.9", "--unit elapsed=s", (60, {"f0": 0.9})),
        ("ts,link,f0\n46104.375,a-b,0.9", "--unit ts=excel", (NINE, {"f0": 0.9})),
        ("ts,link,f0\n1,a-b,93.5", "--unit f0=%", (1, {"f0": 0.935})),
        ("ts,link,F0 [%]\n1,a-b,0.935", "--unit 'F0 [%]=fraction'", (1, {"f0": 0.935})),
        ("ts,link,QBER\n1,a-b,0.8", "--unit QBER=%", (1, both(0.008))),
        ("ts,link,T2\n1,a-b,0.5", "--unit T2=s", (1, {"t2_s": 0.5})),
        ("ts,link,Loss\n1,a-b,0.5", "--unit Loss=dB", (1, {"loss_db": 0.5})),
        ("ts;link;T2 (ms)\n1;a-b;1,250", "--decimal point", (1, {"t2_s": 1.25})),
        ("ts,link,Status\n1,a-b,0", "--map Status=up", (1, {"up": False})),
        ("ts,link,loss_db\n1,a-b,-3", "--map loss_db=transmittance", (1, {"loss_db": 3, "up": True})),
        ("ts,link,Loss\n1,a-b,-3", "--map Loss=transmittance", (1, {"loss_db": 3, "up": True})),
        ("ts,link,Level\n1,a-b,-6.5", "--map Level=transmittance", (1, {"loss_db": 6.5, "up": True})),
        ("ts,link,Bob loss\n1,a-b,-2", "--map 'Bob loss=transmittance'", (1, {"loss_db": 2, "up": True})),
        ("ts,link,SKR,raw_qber\n1,a-b,9,0.02", "--map raw_qber=qber", (1, both(0.02))),
        ("ts,f0\n1,0.9", "--link a-b", (1, {"f0": 0.9})),
        ("ts,a-b,b-c\n1,0.9,", "--metric f0", (1, {"f0": 0.9})),
        ("ts,link,Mean fidelity\n1,a-b,0.9", "--map 'Mean fidelity=f0'", (1, {"f0": 0.9})),
        ("ts,link,f0,f0\n1,a-b,0.9,0.8", "--map '#4=ignore'", (1, {"f0": 0.9})),
        ("ts,time,link,f0\n1,2,a-b,0.9", "--map ts=time", (1, {"f0": 0.9})),
        ("T2 in ms\nts,q0,q1\n1,5,6", "--map q0=a-b", (1, {"t2_s": 0.005})),
        ("1774256400,a-b,0.9", "--header time,link,f0", (NINE, {"f0": 0.9})),
        ("time,link,f0\n1970-01-01 01:00 CET,a-b,0.9", "--timezone Europe/Berlin", (0, {"f0": 0.9})),
    ],
)
def test_an_ambiguous_log_stops_and_the_named_option_settles_it(read, text, advice, expected):
    with pytest.raises(InputError, match=re.escape(advice)):
        read(text)
    flag, argument = shlex.split(advice)
    value = dict([argument.split("=")]) if "=" in argument else argument
    assert listed(read(text, **{flag[2:].replace("-", "_"): value})) == [(expected[0], "a-b", expected[1])]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "is empty"),
        ("ts,link,f0\n", {}, "no rows of data"),
        ("Log of lab 2\nts,link,f0\n", {}, "no rows of data"),
        ("CNOT error\ndate,(0,1),(1,0)\n2020-12-01,0.01,0.02", {}, "(0,1) hold a comma and are not quoted"),
        ("ts,link,f0\n1,a-b,0,93", {}, "decimal commas"),
        ("date,link,f0\n13/01/2026,a-b,0.9\n01/13/2026,a-b,0.9", {}, "fit no one order"),
        ("time,link,f0\n09:00:00,a-b,0.9", {}, "but no date"),
        ("run,link,f0\n1,a-b,0.9", {}, "--map COLUMN=time"),
        ("ts,link,f0\n1,a-b,0.93 ± 2%", {}, "not a number"),
        ("ts,link,p2\n1,a-b,0.12 ± 0.01e-3", {}, "not a number"),
        ("ts,link,f0\n1,a-d,0.9", {}, "there is no link 'a-d'"),
        ('{"ts": 1, "f0": 0.9}', {}, "--link a-b"),
        ('[\n{"ts": 1,}]', {}, "line 2 is not valid JSON"),
        (b"PK\x03\x04", {}, "export it as CSV"),
        (bytes(range(256)), {}, "is not text"),
        (b"\x1f\x8b" + bytes(30), {}, "cannot be read"),
        (CLEAN, {"map": {"f1": "f0"}}, "no file has a column 'f1'"),
        (CLEAN, {"map": {"f0": "fidelty"}}, "is not a metric"),
        (CLEAN, {"map": {"f0": "a-c/f0"}}, "there is no link 'a-c'"),
        (CLEAN, {"unit": {"f0": "ms"}}, "not a unit of f0"),
        (CLEAN, {"timezone": "CST"}, "--timezone must be"),
        (CLEAN, {"encoding": "hex"}, "--encoding"),
    ],
)
def test_errors_name_their_cause(read, content, options, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read(content, **options)


DIRTY = """\
ts,link,f0,loss_db,Humidity
1,a-b,0.9,3,40
2,a-b,about 0.9,4,40
3,a-b,1.7,5,40
soon,a-b,0.9,3,40
5,x-y,0.9,3,40
6,a-b,0.9
7,a-b,"0.9,3,40
8,a-b,0.8,6,"40
or so"
"""


def test_whatever_is_skipped_is_reported_with_its_line(read, tmp_path):
    log = read(DIRTY, skipped=tmp_path / "skipped.txt")
    assert values(log) == [
        {"f0": 0.9, "loss_db": 3},
        {"loss_db": 4},
        {"loss_db": 5},
        {"f0": 0.8, "loss_db": 6},
    ]
    assert "skipped column 'Humidity'" in notes(log)
    assert re.findall(r"\(line (\d)\)", notes(log)) == list("345678")
    assert re.findall(r"csv:(\d): ", (tmp_path / "skipped.txt").read_text()) == list("345678")


def test_a_column_with_no_value_is_reported(read):
    log = read("ts,link,f0,loss_db\n1,a-b,,n/a\n2,a-b,0.9,\n")
    assert "skipped column 'loss_db': it holds no value" in notes(log)
    assert "'f0'" not in notes(log)


def test_strict_stops_instead(read):
    with pytest.raises(InputError, match=r"line 3, 'about 0.9': not a number"):
        read(DIRTY, strict=True, map={"humidity": "ignore"})


def test_a_cut_gzip_file_keeps_its_start_and_says_so(read):
    text = "ts,link,f0\n" + "".join(f"{n},a-b,0.{n + 1}\n" for n in range(20000))
    log = read(gzip.compress(text.encode())[:-5000])
    assert 10000 < len(log) < 20000
    assert all(sample.values["f0"] == float(f"0.{sample.ts + 1:.0f}") for sample in log)
    assert "cut short" in notes(log)


def test_a_row_from_an_unset_clock_is_pointed_out(read):
    assert "is a time wrong?" in notes(read(CLEAN + "1970-01-01T00:00:05Z,a-b,3,0.9,0.1\n"))


@pytest.mark.parametrize(
    ("heading", "cell", "expected"),
    [
        ("QBER (%)", "4", both(0.04)),
        ("Visibility", "0.92", both(0.04)),
        ("Transmittance", "0.01", {"loss_db": 20, "up": True}),
        ("Transmission (dB)", "-7", {"loss_db": 7, "up": True}),
        ("Transmittance", "0", {"up": False}),
        ("Loss (%)", "90", {"loss_db": pytest.approx(10), "up": True}),
        ("Readout error", "0.02", {"p_meas": 0.02}),
        ("SPAM error", "2e-3", {"p_meas": 0.002}),
        ("Loss (dB)", "Inf", {"up": False}),
        ("Loss", "∞", {"up": False}),
        ("Transmission (dB)", "-inf", {"up": False}),
        ("CNOT error rate [%]", "1.5", {"p2": 0.01875}),
        ("f0", "0.934(12)", {"f0": 0.934, "f0_sd": 0.012}),
        ("f0", "0.93 ± 0.01", {"f0": 0.93, "f0_sd": 0.01}),
        ("T2", "120 +/- 5 ms", {"t2_s": 0.12}),
        ("p2", "1.2(3)e-3", {"p2": 0.0012}),
        ("Status", "DOWN", {"up": False}),
        ("bell", "0.9 0.05 0.03 0.02", {"bell": [0.9, 0.05, 0.03, 0.02], "as_measured": True}),
    ],
)
def test_conversions(read, heading, cell, expected):
    assert values(read(f"ts,{heading}\n1,{cell}", links=["a-b"])) == [expected]


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_a_zero_qber_is_an_outage_only_with_a_zero_key_rate(read, shape):
    rows = [(1, 0.02, 4000), (2, 0, 0), (3, 0.12, 0), (4, 0, 4000), (5, 0, "")]
    if shape == "wide":
        text = "ts,QBER,KeyRate(bps)\n" + "".join(f"{ts},{qber},{rate}\n" for ts, qber, rate in rows)
    else:
        text = "ts,metric,value\n" + "".join(f"{ts},qber,{q}\n{ts},key rate,{r}\n" for ts, q, r in rows)
    log = read(text, link="a-b")
    assert values(log) == [both(0.02), {"up": False}, both(0.12), {"qber_x": 0, "qber_z": 0}]
    assert "may be an outage" in notes(log)


def test_a_fidelity_beats_a_qber_which_still_shows_outages(read):
    log = read("ts,qber,f0,skr\n1,0.02,0.9,5\n2,0,1,0", link="a-b")
    assert values(log) == [{"f0": 0.9, "up": True}, {"up": False}]


T2_HISTORY = "T2 times in s\ndate,q0,q1\n1970-01-03,no data,no data\n1970-01-02,0.00008,0.00009\n"
READOUT_HISTORY = "Readout error\ndate,q0,q1\n1970-01-02,0.016,0.02\n"


@pytest.mark.parametrize("files", [(T2_HISTORY, READOUT_HISTORY), (T2_HISTORY + READOUT_HISTORY,)])
def test_a_title_says_what_columns_named_after_links_hold(read, files):
    log = read(*files, links=["q0", "q1"])
    assert listed(log) == [
        (86400, "q0", {"t2_s": 0.00008, "p_meas": 0.016}),
        (86400, "q1", {"t2_s": 0.00009, "p_meas": 0.02}),
    ]
    assert "going by the title, the columns hold t2_s in s" in notes(log)


def test_files_named_after_links(tmp_path):
    for link, f0 in zip(LINKS, (0.9, 0.8), strict=True):
        (tmp_path / f"{link}.csv").write_text(f"ts,f0\n{f0},{f0}\n")
    log = read_log(sorted(tmp_path.iterdir()), LINKS)
    assert listed(log) == [(0.8, "b-c", {"f0": 0.8}), (0.9, "a-b", {"f0": 0.9})]


@pytest.mark.parametrize(("link", "page"), [("Köln", "cp1252"), ("Genève", "cp1252")])
@pytest.mark.parametrize("rows", [1, 200])
def test_a_name_in_the_western_code_page_needs_no_option(read, link, page, rows):
    content = ("ts,link,f0\n" + f"1,{link},0.9\n" * rows).encode(page)
    assert listed(read(content, links=[link, "a-b"])) == [(1, link, {"f0": 0.9})]


@pytest.mark.parametrize(("link", "page"), [("Омск", "cp1251"), ("東京", "cp932")])
def test_a_name_in_another_code_page_needs_its_encoding(read, link, page):
    content = f"ts,link,f0\n1,{link},0.9\n".encode(page)
    with pytest.raises(InputError, match="--encoding"):
        read(content, links=[link, "a-b"])
    assert listed(read(content, links=[link, "a-b"], encoding=page)) == [(1, link, {"f0": 0.9})]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(3))
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_character_may_straddle_the_end_of_what_is_read_at_once(read, encoding, shift, pack):
    link = "東京" * 20
    text = f"ts{' ' * shift},link,f0\n" + "".join(f"{n},{link},0.9\n" for n in range(700))
    assert len(read(pack(text.encode(encoding)), links=[link], strict=True)) == 700


def test_a_name_may_be_the_first_that_is_not_ascii_far_down(read):
    log = read("ts,link,f0\n" + "1,a-b,0.9\n" * 8000 + "2,Köln,0.8\n", links=["a-b", "Köln"])
    assert listed(log)[-1] == (2, "Köln", {"f0": 0.8})


def test_rename_and_map_fit_any_log_to_the_config(read):
    text = "when,fibre,tau [us],V\n1774256400,north,250,96\n"
    mapping = {"fibre": "link", "tau [us]": "t2_s", "V": "b-c/visibility"}
    log = read(text, map=mapping, rename={"north": "a-b"}, unit={"visibility": "%"})
    assert listed(log) == [(NINE, "a-b", {"t2_s": 0.00025}), (NINE, "b-c", both(0.02))]


def test_files_in_any_order_merge_as_a_stable_sort_does(read):
    chance = random.Random(1)
    rows = [(chance.randrange(1000), "a-b", {"loss_db": number / 10}) for number in range(2000)]
    texts = [
        "ts,link,loss_db\n" + "".join(f"{t},{n},{v['loss_db']}\n" for t, n, v in rows[at : at + 1000])
        for at in (0, 1000)
    ]
    log = read(*texts)
    assert listed(log) == sorted(rows, key=lambda row: row[0]) == listed(pickle.loads(pickle.dumps(log)))
    assert (len(log), log.start, log.end) == (2000, min(rows, key=lambda r: r[0])[0], max(r[0] for r in rows))


@pytest.mark.parametrize("direction", [1, -1])
def test_memory_does_not_grow_with_the_log(tmp_path, direction):
    def peak(rows):
        file = tmp_path / "log.csv"
        file.write_text("ts,f0\n" + "".join(f"{n},0.9\n" for n in range(rows)[::direction]))
        tracemalloc.start()
        try:
            assert sum(1 for _ in read_log([file], ["a-b"])) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(30_000) < 1.5 * peak(9_000)


@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%m/%d/%y", "%b %d %Y"]),
)
def test_a_date_is_read_rightly_or_not_at_all(tmp_path_factory, moments, pattern):
    file = tmp_path_factory.mktemp("dates") / "log.csv"
    rows = [f"{moment:{pattern} %I:%M:%S %p},{number}" for number, moment in enumerate(moments)]
    file.write_text("\n".join(["time,loss_db", *rows]))
    try:
        log = read_log([file], ["a-b"])
    except InputError as error:
        assert "--date-order" in str(error)
    else:
        found = [datetime(1970, 1, 1) + timedelta(seconds=sample.ts) for sample in log]
        assert found == sorted(moment.replace(microsecond=0) for moment in moments)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_damaged_log_gives_valid_samples_or_a_clear_error(read, spelling):
    content = SPELLINGS[spelling]
    content = content.encode() if isinstance(content, str) else content
    pieces = [*(bytes([byte]) for byte in b'\0\n\t ",;.-:/#[]{}%e9\xff'), b"", b"1e999", b"nan", "²".encode()]
    chance = random.Random(spelling)
    link = Link(name="a-b", nodes=("a", "b"), f0=0.9)
    for _ in range(15):
        damaged = bytearray(content)
        for at in (chance.randrange(len(content)) for _ in range(3)):
            damaged[at : at + chance.randrange(4)] = chance.choice(pieces)
        try:
            log = read(bytes(damaged))
        except InputError:
            continue
        for sample in log:
            assert sample.link in LINKS
            link.updated(sample.values)


@pytest.mark.parametrize("time", ["2026_03_23 09:00", "23_03_2026 09:00", "2026_03_23_09_00_00"])
def test_underscores_may_join_a_date(read, time):
    assert listed(read(f"Date,Link,CZ error\n{time},a-b,6.2(4)E-03")) == [(NINE, "a-b", {"p2": 0.00775})]


@pytest.mark.parametrize("cell", ["0.12(1)", "0.12 ± 0.01", "120 ms"])
def test_any_readable_number_shows_a_row_to_be_data(read, cell):
    assert values(read(f"link,t2_s\na-b,{cell}", interval=1)) == [{"t2_s": 0.12}]


def test_key_rates_alone_are_no_telemetry_and_the_hint_names_the_metric(read):
    text = "ts,link,metric,value\n1,a-b,SKR,50\n1,a-b,Sifted QBER,0.04\n"
    with pytest.raises(InputError, match="--map 'Sifted QBER=qber'"):
        read(text)
    assert values(read(text, map={"Sifted QBER": "qber"})) == [both(0.04)]


def test_no_metric_is_suggested_for_a_column_that_has_none(read):
    assert "--map 'Cryostat (F)=METRIC'" in notes(read("ts,link,loss_db,Cryostat (F)\n1,a-b,3,-452"))


def test_an_infinite_loss_is_an_outage_until_the_next_loss(read):
    log = read("ts,link,loss_db\n1,a-b,2\n2,a-b,inf\n3,a-b,2.5\n")
    assert values(log) == [{"loss_db": 2}, {"up": False}, {"loss_db": 2.5, "up": True}]


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("f0,loss_db\n0.9,3\n0.8,4\n0.7,5", [0, 30, 60]),
        ("link,f0\na-b,0.9\nb-c,0.9\na-b,0.8\na-b,0.7\nb-c,0.7", [0, 0, 30, 60, 60]),
        ("metric,value\nf0,0.9\nloss_db,3\nf0,0.8\nloss_db,4", [0, 30]),
    ],
)
def test_an_interval_stands_in_for_times(read, text, times):
    with pytest.raises(InputError, match="--interval"):
        read(text, link="a-b")
    assert [sample.ts for sample in read(text, link="a-b", interval=30)] == times
