import re

import pytest

from apcd.errors import InputError


def t2(log):
    return [sample.values["t2_s"] for sample in log]


PLACES = {
    "brackets": "ts,link,T2 ({})\n1,a-b,120",
    "suffix": "ts,link,T2_{}\n1,a-b,120",
    "wide": "ts,a-b T2 {}\n1,120",
    "cell": "ts,link,T2\n1,a-b,120 {}",
    "units row": "ts,link,T2\n,,{}\n1,a-b,120",
    "unit column": "ts,link,metric,value,unit\n1,a-b,T2,120,{}",
    "title": "T2 times in {}\nts,a-b\n1,120",
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("unit", ["μs".encode(), "µs".encode("cp1252"), b"mus"])
def test_a_usual_micro_sign_needs_no_option(read, place, unit):
    assert t2(read(PLACES[place].encode().replace(b"{}", unit))) == [0.00012]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("page", ["gbk", "cp932", "cp949", "cp1253"])
def test_a_micro_sign_in_another_code_page_is_never_misread_and_the_encoding_settles_it(read, place, page):
    content = PLACES[place].format("μs").encode(page)
    with pytest.raises(InputError):
        read(content)
    assert t2(read(content, encoding=page)) == [0.00012]


@pytest.mark.parametrize("place", [place for place in PLACES if place != "cell"])
@pytest.mark.parametrize("unit", ["?s", "??sec", "\ufffds", "□s", "Âµs"])
def test_a_lost_micro_sign_is_no_unit_and_the_named_option_settles_it(read, place, unit):
    content = PLACES[place].format(unit)
    with pytest.raises(InputError, match="is not a unit of t2_s") as stop:
        read(content)
    column = re.search(r"--unit '?(.+)=UNIT", str(stop.value))[1]
    assert t2(read(content, unit={column: "us"})) == [0.00012]


@pytest.mark.parametrize("heading", ["Elapsed (?s)", "t_?s", "timestamp [?s]"])
def test_a_lost_micro_sign_in_a_time(read, heading):
    text = f"{heading},link,f0\n2000000,a-b,0.9"
    with pytest.raises(InputError, match="--unit"):
        read(text)
    assert read(text, unit={heading: "us"}).start == 2


@pytest.mark.parametrize("heading", ["tau_?s", "tau (10^-6 s)"])
def test_a_mapped_column_is_not_in_seconds_for_ending_in_s(read, heading):
    with pytest.raises(InputError, match="--unit"):
        read(f"ts,link,{heading}\n1,a-b,120", map={heading: "t2_s"})


@pytest.mark.parametrize("separator", ";\t,")
def test_a_point_may_mark_thousands(read, separator):
    text = "ts;link;T2 (us);F (%)\n1;a-b;1.250;93\n2;a-b;980;94".replace(";", separator)
    with pytest.raises(InputError, match="--decimal comma"):
        read(text)
    assert t2(read(text, decimal="comma")) == [0.00125, 0.00098]


@pytest.mark.parametrize(
    "text",
    [
        "ts,link,T2 (s)\n1,a-b,1.253",
        "ts;link;T2 (s);f0\n1;a-b;1.253;0.9",
        '{"ts":1,"link":"a-b","t2_s":1.253}',
    ],
)
def test_a_point_is_decimal_where_the_file_shows_it(read, text):
    assert t2(read(text)) == [1.253]


@pytest.mark.parametrize(("f0", "end"), [("0,9", 1250), ("0.9", 1.25)])
def test_a_time_takes_the_decimal_mark_of_the_file(read, f0, end):
    assert read(f"Elapsed (s);link;f0\n0;a-b;{f0}\n1.250;a-b;{f0}").end == end
