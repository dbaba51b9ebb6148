import csv
import io
import json

import pytest

from apcd.errors import InputError
from apcd.tools.commands.report_options import check_reports, write_reports
from apcd.tools.report.export import as_csv


@pytest.fixture
def written(outage, tmp_path):
    files = [tmp_path / name for name in ("scores.csv", "all.json", "page.HTML", "timeline.csv")]
    check_reports(files[:3], files[3])
    write_reports(files[:3], files[3], outage.result, outage.log, outage.config)
    return files


def rows_of(file):
    return list(csv.DictReader(io.StringIO(file.read_text(encoding="utf-8"))))


def test_the_exports_agree_with_the_closed_form_and_each_other(outage, written):
    scores, timeline = rows_of(written[0]), rows_of(written[3])
    document = json.loads(written[1].read_bytes())
    assert (document["apcd_export"], document["synthetic"]) == (1, False)
    frozen = next(row for row in scores if row["policy"] == "frozen")
    assert float(frozen["good_pairs"]) == pytest.approx(40 * 100)  # One attempt in ten, of 1 ms each.
    assert float(frozen["seconds_below_target"]) == pytest.approx(60)
    for row in scores:
        bins = [float(one["goodput_hz"]) for one in timeline if one["policy"] == row["policy"]]
        assert 100 * sum(bins) / len(bins) == pytest.approx(float(row["good_pairs"]))
        assert document["paths"][outage.path]["scores"][row["policy"]]["good_pairs"] == float(
            row["good_pairs"]
        )
    assert (timeline[0]["time"], timeline[-1]["fidelity"]) == ("2026-03-23T09:00:00Z", "")


@pytest.mark.parametrize("name", ["=A1", "+1", "-1", "@x", " =A1"])
def test_a_name_is_no_formula_but_a_number_stays_a_number(name):
    assert as_csv([{"path": name, "regret": -1.5, "up": True}]) == f"path,regret,up\n'{name},-1.5,true\n"


def test_an_export_may_be_replaced_but_a_log_never(outage, written, tmp_path):
    check_reports(written[:3], written[3])
    with pytest.raises(InputError, match="exists and is not an export"):
        check_reports([tmp_path / outage.log.sources[0]], None)
    assert sorted(tmp_path.iterdir()) == sorted(written)


@pytest.mark.parametrize(
    ("report", "timeline", "cause"),
    [
        ("out.pdf", "t.csv", "must end in .html"),
        ("out.html", "t.json", "must end in .csv"),
        ("absent/out.html", "t.csv", "cannot be written: No such file"),
        ("t.csv", "t.csv", "both name"),
    ],
)
def test_a_bad_name_is_refused_before_the_replay(tmp_path, report, timeline, cause):
    with pytest.raises(InputError, match=cause):
        check_reports([tmp_path / report], tmp_path / timeline)
