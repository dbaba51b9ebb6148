"""Uncertainties, counts and nodes in logs."""

import pytest

from apcd.tools.logs.log import read_log

COUNTS = {"xx": [90, 100], "yy": [8, 100], "zz": [95, 100]}
MEASURED = {"counts": COUNTS, "as_measured": True}


def read(tmp_path, text):
    (file := tmp_path / "log").write_text(text, encoding="utf-8")
    log = read_log([file], ["a-b", "b-c"])
    return [(sample.kind, sample.link, sample.values) for sample in log], log.notes


@pytest.mark.parametrize(
    ("columns", "cells", "values"),
    [
        ("f0,f0_sd", "0.93,0.02", {"f0": 0.93, "f0_sd": 0.02}),
        ("Fidelity (%),fidelity std (%)", "93,2", {"f0": 0.93, "f0_sd": 0.02}),
        ("f0", "0.93 ± 0.02", {"f0": 0.93, "f0_sd": 0.02}),
        ("Fidelity (%)", "93.0(15)", {"f0": 0.93, "f0_sd": 0.015}),
        ("QBER (%)", "4.0 +/- 1", {"qber_x": 0.04, "qber_z": 0.04, "f0_sd": 0.015, "up": True}),
        ("f0,f0_sd,loss_db", ",0.02,3", {"loss_db": 3}),
        ("attempts,heralds,alpha", "1e6,412,0.1", {"attempts": 10**6, "heralds": 412, "alpha": 0.1}),
        ("xx_same,xx_total,yy_same,yy_total,zz_same,zz_total", "90,100,8,100,95,100", MEASURED),
    ],
)
def test_a_table_passes_on_what_it_has(tmp_path, columns, cells, values):
    samples, _ = read(tmp_path, f"ts,link,{columns}\n1773756000,a-b,{cells}\n")
    assert samples == [("link", "a-b", values)]


def test_wire_messages_of_links_and_nodes_read_as_they_are(tmp_path):
    lines = [
        f'{{"v": 1, "ts": 1773756000, "link": "a-b", "counts": {str(COUNTS).replace(chr(39), chr(34))}}}',
        '{"v": 1, "ts": 1773756001, "node": "b", "t2_s": 0.5}',
    ]
    samples, _ = read(tmp_path, "\n".join(lines))
    assert samples == [("link", "a-b", MEASURED), ("node", "b", {"t2_s": 0.5})]


def test_impossible_counts_are_skipped_and_the_rest_of_the_row_is_kept(tmp_path):
    samples, notes = read(tmp_path, "ts,link,zz_same,zz_total,loss_db\n1773756000,a-b,11,10,3\n")
    assert samples == [("link", "a-b", {"loss_db": 3})]
    assert "is above" in notes[0]
