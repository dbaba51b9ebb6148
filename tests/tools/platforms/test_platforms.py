import re

import pytest
from pytest import approx

from apcd import APCController
from apcd.commands.render import labels_of
from apcd.core.models.registry import path_model
from apcd.tools.platforms.catalogue import PLATFORMS, config_text
from apcd.tools.platforms.experiments import experiments
from tests.daemon_process import DaemonProcess
from tests.helpers import ROOT, run_apcd

NOT_HARDWARE = ("version", "state_dir", "gate_noise", "name", "nodes", "source", "destination")


@pytest.mark.parametrize("platform", PLATFORMS)
def test_every_value_has_a_source_and_the_request_is_feasible(platform, tmp_path):
    text = config_text(platform)
    sources = ("assumed", *re.findall(r"^#   (\[\w\])", text, re.MULTILINE))
    values = re.findall(r"^(\w+) = [^#\n]*#? ?(.*)", text, re.MULTILINE)
    assert [key for key, why in values if key not in NOT_HARDWARE and not why.startswith(sources)] == []
    (tmp_path / "lab.toml").write_text(text)
    assert APCController.from_file(tmp_path / "lab.toml").plan("pairs").feasible


def test_init_keeps_a_file_that_exists_and_names_the_platforms(tmp_path):
    (tmp_path / "lab.toml").write_text("mine")
    done = run_apcd("init", "nv-pair", "-o", tmp_path / "lab.toml")
    assert (done.returncode, (tmp_path / "lab.toml").read_text()) == (2, "mine")
    assert "did you mean 'nv-pair'" in run_apcd("init", "nv-piar").stderr


def test_the_nv_chains_links_deliver_what_the_paper_gives_for_them():
    pompili = next(each for each in experiments() if each.name.startswith("Pompili"))
    route, options = pompili.lab.route, pompili.lab.config.planner
    made = path_model(route, pompili.steps, options).each_step(route.links)[:2]
    assert [(each.fidelity, each.rate_hz) for each in made] == [
        approx((0.820, 9), rel=1e-3),
        approx((0.808, 7), rel=1e-3),
    ]


def test_a_plans_tree_shows_alpha_and_the_order_of_a_swap():
    pompili = next(each for each in experiments() if each.name.startswith("Pompili"))
    first, _, swap = labels_of(pompili.lab.route.tree(pompili.steps))
    assert first == "generate on alice-bob, alpha 0.05"
    assert swap == "swap at bob, left first, cut-off 2.475 ms"


def test_the_manual_has_the_present_figures_and_no_lab_beats_the_planner():
    page = (ROOT / "docs/why/experiments.md").read_text(encoding="utf-8")
    rows = [line.split("|")[2:-1] for line in page.splitlines() if re.match(r"\| [A-Z]", line)]
    for (published, fidelity, *rates_hz), each in zip(rows, experiments(), strict=True):
        own = each.lab.predict(each.steps)
        best_hz = each.lab.plan(own.fidelity).predicted.goodput_hz
        assert (float(published), float(fidelity)) == approx((each.fidelity, own.fidelity), abs=0.001)
        expected = (each.rate_hz, each.kept_share * own.rate_hz, best_hz)
        assert tuple(map(float, rates_hz)) == approx(expected, rel=0.05)
        assert best_hz > 0.98 * own.rate_hz


@pytest.mark.parametrize(("name", "count", "gap"), [("Kalb", 4, 0.09), ("Humphreys", 2, 0.025)])
def test_the_platforms_come_near_to_what_was_published(name, count, gap):
    found = [each for each in experiments() if each.name.startswith(name)]
    assert len(found) == count
    for each in found:
        own = each.lab.predict(each.steps)
        assert own.fidelity == approx(each.fidelity, abs=gap)
        assert each.kept_share * own.rate_hz == approx(each.rate_hz, rel=0.15)


def test_a_daemon_on_a_platform_shows_alpha_and_epl(tmp_path):
    config = "[planner]" + config_text("nv-pair").partition("[planner]")[2]
    with DaemonProcess(tmp_path, config) as daemon:
        shown = run_apcd("status", "--config", daemon.config_file).stdout
    assert re.search(r"pairs: .*EPL, alpha 0\.\d+", shown)
