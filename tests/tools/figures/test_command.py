import subprocess
import sys

from tests.helpers import run_apcd


def test_chosen_figures_are_written_and_their_claims_printed(tmp_path):
    done = run_apcd("figures", "7", "CV", "protocols", "--format", "svg", "-o", tmp_path / "new" / "folder")
    assert done.returncode == 0, done.stderr
    files = sorted((tmp_path / "new" / "folder").iterdir())
    assert [file.name for file in files] == ["5-protocols.svg", "7-cv.svg"]
    assert all("<svg" in file.read_text(encoding="utf-8") for file in files)
    assert "gain of highest fidelity, envelope 1.10 1.095" in " ".join(done.stdout.split())


def test_an_unknown_figure_is_refused_before_any_work(tmp_path):
    done = run_apcd("figures", "1", "nose", cwd=tmp_path)
    assert done.returncode == 2 and "did you mean 'noise'" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_file_in_the_way_is_named(tmp_path):
    (tmp_path / "figures").write_text("notes")
    done = run_apcd("figures", "cv", cwd=tmp_path)
    assert done.returncode == 2 and "figures: cannot be made a folder" in done.stderr
    assert (tmp_path / "figures").read_text() == "notes"


def test_a_missing_matplotlib_names_the_extra(tmp_path):
    program = "import sys; sys.modules['matplotlib'] = None; from apcd.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "figures"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2 and "apcd[plot]" in done.stderr
