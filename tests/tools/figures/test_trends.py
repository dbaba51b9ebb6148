"""The paper's trends, on the very data that is drawn."""

from functools import cache

import numpy as np
import pytest
from PIL import Image
from pytest import approx

from apcd.tools.figures import timing
from apcd.tools.figures.catalogue import FIGURES
from apcd.tools.figures.draw import draw
from apcd.tools.figures.setup import GOODPUT, ROUNDS

both_models = pytest.mark.parametrize("model", ["paper model", "operational model"])
# The tree search is not exhaustive, so neighbouring points may differ by a little in the wrong direction.
SLACK = {"paper model": 1 + 1e-9, "operational model": 1.05}


@cache
def sheet(name):
    return timing.planning_time((1, 4, 16)) if name == "timing" else FIGURES[name]()


def panel(name, y_label, title="("):
    found = (each for row in sheet(name).rows for each in row)
    return next(each for each in found if each.y_label == y_label and each.title.startswith(title))


def curves(name, y_label, title="("):
    """The x values, and the series by label, with 0 where nothing is feasible."""
    found = panel(name, y_label, title)
    return np.array(found.x), {series.label: np.nan_to_num(series.y) for series in found.series}


def never_rises(values, slack):
    return bool(np.all(values[1:] <= values[:-1] * slack))


@pytest.mark.parametrize("name", ["goodput", "noise", "protocols"])
def test_the_adaptive_plan_is_the_upper_envelope_of_the_static_ones(name):
    _, goodput = curves(name, GOODPUT)
    static = np.array([y for label, y in goodput.items() if label.startswith("static")])
    envelope = static.max(axis=0)
    assert np.all(goodput["paper model"] >= envelope * (1 - 1e-9))
    assert np.any(np.isclose(goodput["paper model"], envelope) & (envelope > 0))
    assert all(np.any(goodput["paper model"] > 1.5 * one) for one in static)


@pytest.mark.parametrize("name", ["goodput", "protocols"])
@both_models
def test_a_higher_target_is_met_at_a_lower_goodput_up_to_a_limit(name, model):
    targets, goodput = curves(name, GOODPUT)
    feasible = goodput[model] > 0
    assert never_rises(goodput[model], SLACK[model])
    assert feasible[0] and not feasible[-1]
    assert np.all(curves(name, "fidelity")[1][model][feasible] >= targets[feasible])


def test_depth_rises_stepwise_with_the_target():
    rounds = np.array(panel("goodput", ROUNDS).series[0].y)
    rounds = rounds[~np.isnan(rounds)]
    assert rounds[0] == 0 and rounds[-1] >= 4
    assert set(np.diff(rounds)) == {0, 1}


@both_models
def test_there_is_a_noise_cliff(model):
    errors, goodput = curves("noise", GOODPUT)
    assert never_rises(goodput[model], SLACK[model])
    assert 1e-3 < errors[goodput[model] > 0].max() < 2e-2
    rounds = curves("noise", ROUNDS)[1][model][goodput[model] > 0]
    assert rounds[-1] > rounds[0] == 1


def test_beyond_the_cliff_every_round_lowers_the_fidelity():
    _, fidelity = curves("noise", "fidelity", "(d)")
    assert np.all(np.diff(fidelity["ε = 0.03"]) < 0)
    assert np.all(np.diff(fidelity["ε = 0.001"][:3]) > 0)


@pytest.mark.parametrize(("row", "model"), list(enumerate(SLACK)))
def test_the_feasible_region_shrinks_with_distance_and_target(row, model):
    goodput = np.nan_to_num(sheet("distance").rows[row][0].z)
    assert goodput[-1, 0] > 0 and goodput[0, -1] > 0 and goodput[-1, -1] == 0
    # Just below the highest fidelity that can be had, rates collapse and the search finds only some plans.
    goodput = np.maximum(goodput, 0.01)
    assert never_rises(goodput, SLACK[model]) and never_rises(goodput.T, SLACK[model])


@both_models
def test_there_is_a_t2_threshold_and_long_memories_need_no_purification(model):
    t2_ms, goodput = curves("coherence", GOODPUT)
    assert never_rises(goodput[model][::-1], SLACK[model])
    assert 1 < t2_ms[goodput[model] > 0].min() < 10
    assert not curves("coherence", ROUNDS)[1][model][t2_ms > 20].any()


def test_cut_offs_lower_the_t2_threshold():
    _, goodput = curves("coherence", GOODPUT)
    assert np.count_nonzero(goodput["operational model"]) > np.count_nonzero(
        goodput["operational model, no cut-offs"]
    )


def test_the_protocols_agree_on_werner_pairs_for_one_round_only():
    _, fidelity = curves("protocols", "fidelity")
    assert fidelity["static DEJMPS, r = 1"] == approx(fidelity["static BBPSSW, r = 1"])
    assert fidelity["static DEJMPS, r = 2"][0] > fidelity["static BBPSSW, r = 2"][0] + 0.05


@both_models
def test_ghz_goodput_falls_with_parties_distance_and_link_target(model):
    for title in ("(a)", "(b)"):
        assert np.all(np.diff(curves("ghz", GOODPUT, title)[1][model]) < 0)
    assert np.all(np.diff(curves("ghz", GOODPUT)[1][f"{model}, arms chosen for GHZ fidelity 0.5"]) < 0)
    assert never_rises(curves("ghz", GOODPUT, "(c)")[1][model], SLACK[model])


def test_ghz_goodput_falls_exponentially_only_if_a_failure_restarts_every_arm():
    _, goodput = curves("ghz", GOODPUT)
    paper, operational = (goodput[model][1:] / goodput[model][:-1] for model in SLACK)
    assert paper.max() < 0.65
    assert operational[-1] > 0.9


def test_more_parties_need_shorter_links():
    reach = np.isfinite(sheet("ghz").rows[0][-1].z).sum(axis=1)
    assert never_rises(reach, 1) and len(set(reach)) > 3


def test_amplifying_trades_success_for_fidelity_up_to_a_gain_near_the_papers():
    gains, fidelity = curves("cv", "fidelity", "(b)")
    assert gains[fidelity["envelope"].argmax()] == approx(1.10, abs=0.01)
    assert fidelity["truncated"].max() > fidelity["truncated"][0]
    assert not fidelity["envelope"][gains**2 > 1.2756].any()
    assert np.all(np.diff(curves("cv", "success of distillation")[1]["truncated, g = 1.2"]) < 0)


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.filterwarnings("error")
def test_every_figure_is_drawn(name, tmp_path):
    draw(sheet(name), tmp_path / "figure.png", 40)
    pixels = np.asarray(Image.open(tmp_path / "figure.png").convert("RGB"), dtype=int)
    assert (np.ptp(pixels, axis=2) > 60).mean() > 0.002, "no coloured curve or map"
