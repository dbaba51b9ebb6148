import pytest

from apcd.errors import InputError


def listed(log):
    return [(sample.link, sample.values) for sample in log]


@pytest.mark.parametrize("title", ["Links,a-b,b-c", "Reference,b-c", ",,b-c\n"])
@pytest.mark.parametrize("options", [{}, {"map": {"#2": "link"}}])
def test_a_rows_own_link_beats_a_title(read, title, options):
    log = read(f"{title}\nt_s,{'fibre' if options else 'link'},f0\n1,a-b,0.8\n1,b-c,0.9\n", **options)
    assert listed(log) == [("a-b", {"f0": 0.8}), ("b-c", {"f0": 0.9})]


def test_a_headings_own_link_beats_the_row_above_whose_use_is_noted(read):
    log = read("Reference,b-c\nt_s,a-b f0,loss_db\n1,0.8,3\n")
    assert listed(log) == [("a-b", {"f0": 0.8}), ("b-c", {"loss_db": 3})]
    assert "taken from the row above the header" in log.notes[0]


@pytest.mark.parametrize("links", [None, ["a-b"]])
@pytest.mark.parametrize("remark", ["", ",realigned", ",realigned,Kim"])
def test_a_row_may_leave_out_its_remarks(read, remark, links):
    log = read(f"t_s,link,f0,Comment,By\n1,a-b,.9\n2,a-b,0.8{remark}\n3,a-b,0.7\n4,a-b,0.6\n", links=links)
    assert [sample.values["f0"] for sample in log] == [0.9, 0.8, 0.7, 0.6]
    assert not any("cells" in note for note in log.notes)


@pytest.mark.parametrize(
    ("remarks", "short"),
    [
        (["ok", ""], "99,a-b,0.9\n"),  # A value is missing.
        (["ok", ""], "99,a-b,0.9,3"),  # The last may have had more digits.
        (["ok", ""], "99,a-b,1,realigned\n"),  # The loss may stand under f0.
        (["ok", ""], "99,a-b,1,\n"),
        (["21", "22"], "99,a-b,0.9,21\n"),  # The remark may stand under the loss.
        (["Kim"] * 20, "99,a-b,0.9,3\n"),  # This logger never leaves it out.
    ],
)
def test_a_row_that_may_be_torn_or_shifted_is_skipped(read, remarks, short):
    rows = "".join(f"{n},a-b,0.9,3.5,{remark}\n" for n, remark in enumerate(remarks))
    log = read("t_s,link,f0,loss_db,Other\n" + rows + short)
    assert len(log) == len(remarks)
    assert "fewer cells" in log.notes[-1]


def test_a_name_that_holds_a_comma_does_not_pass_for_short_rows(read):
    with pytest.raises(InputError, match="hold a comma"):
        read("t_s,link,Rack (C, rear),loss_db,Humidity\n1,a-b,21,3,40\n")


@pytest.mark.parametrize(
    "remark",
    [
        "# restarted, fidelity, loss",
        "# time, fidelity, loss",
        "# time, place and operator changed",
        "# time, place, operator",
        "# time, fidelity",
        "#restarted,fidelity,loss",
        "restarted, fidelity, loss",
    ],
)
def test_a_remark_is_not_a_header(read, remark):
    log = read(f"t_s,link,T2 (ms)\n1,a-b,900\n{remark}\n2,a-b,100\n")
    assert [sample.values for sample in log] == [{"t2_s": 0.9}, {"t2_s": 0.1}]
    assert "(line 3)" in log.notes[0]


def test_a_later_header_may_be_a_comment(read):
    log = read("# t_s,link,f0\n1,a-b,0.9\n# t_s,link,loss_db\n2,a-b,0.5\n")
    assert [sample.values for sample in log] == [{"f0": 0.9}, {"loss_db": 0.5}]
    assert "is read as a new header" in log.notes[0]


def test_rows_under_a_commented_header_of_unknown_names_are_not_read_under_the_old(read):
    with pytest.raises(InputError, match="no column is a known metric"):
        read("# t_s,f0\n1,0.9\n# t_s,humidity\n2,0.5\n", link="a-b")


@pytest.mark.parametrize("header", ["Logged,link,loss_db", "# t_s,fibre,loss_db"])
def test_rows_under_a_header_that_cannot_be_used_are_not_read_under_the_old(read, header):
    with pytest.raises(InputError, match="no column"):
        read(f"t_s,link,f0\n1,a-b,0.9\n{header}\n2,a-b,0.5\n")
