"""Figure 7: noiseless amplification, under the paper's cost model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from apcd.core.models.cv.amplifiers import Amplifiers, Setting
from apcd.core.models.cv.request import CVRequest
from apcd.core.network.topology import Route
from apcd.protocol.plans.cv import Amplifier, CVPrediction
from apcd.tools.figures.setup import GOODPUT, chain, evenly, or_nan, plan_path
from apcd.tools.figures.sheet import Curves, Finding, Series, Sheet, Style

_ETA = 0.7
_TARGET = 0.74
_GAINS = evenly(1.0, 1.2, 201)
_CAPTION_GAINS = (1.2, 1.5, 2.0)
_STAGES = range(5)
_STYLES: dict[Amplifier, Style] = {"envelope": "dashed", "truncated": "dotted"}
_SUCCESS = "success of distillation"

_Value = Callable[[CVPrediction], float]


def cv_tradeoffs() -> Sheet:
    etas, matched = evenly(0.3, 0.99, 24), (0.5, 0.7, 0.85, 0.95)
    models = {amplifier: _model(amplifier, _ETA) for amplifier in _STYLES}
    peaks = {amplifier: [_at_peak(amplifier, eta) for eta in etas] for amplifier in _STYLES}
    raw = [_model("envelope", eta).predict(Setting()).fidelity for eta in etas]
    modes = {amplifier: [_at_peak(amplifier, eta) for eta in matched] for amplifier in _STYLES}
    qubits = [plan_path(_route(eta), 0.9, "paper").predicted for eta in matched]

    def by_stages(value: _Value) -> list[Series]:
        return [
            Series(
                f"{amplifier}, g = {gain:g}",
                [value(model.predict(Setting(stages, gain))) for stages in _STAGES],
                _STYLES[amplifier],
                colour,
            )
            for amplifier, model in models.items()
            for colour, gain in enumerate(_CAPTION_GAINS, 1)
        ]

    def by_gain(value: _Value) -> list[Series]:
        return _amplifiers(
            {name: [model.predict(Setting(2, g)) for g in _GAINS] for name, model in models.items()}, value
        )

    def against_qubits(value: Callable[[Any], float]) -> list[Series]:
        return [
            *_amplifiers(modes, value),
            Series("qubits, F0 = 0.85 purified to 0.9", list(map(value, qubits)), "paper"),
        ]

    gaps = [peak.fidelity - before for peak, before in zip(peaks["envelope"], raw, strict=True)]
    unamplified = Series("no amplifier", raw, "dashed", 4)
    classical = Series("classical limit", [0.5] * len(matched), "threshold")
    gain_panel = partial(Curves, x_label="gain g", x=_GAINS, claim=(1.1, "best gain"))
    eta_panel = partial(Curves, x_label="transmissivity η of each mode", y_label="fidelity", x=etas)
    envelope = models["envelope"]
    return Sheet(
        f"7. Noiseless amplification: r = 1.2, η = {_ETA} unless swept. Unphysical gains are left out",
        [
            [
                Curves("(a)", "stages K", "fidelity", _STAGES, by_stages(_fidelity)),
                gain_panel("(b) K = 2", y_label="fidelity", series=by_gain(_fidelity), y_from=0.68),
                eta_panel("(c) K = 2, best gain", series=[*_amplifiers(peaks, _fidelity), unamplified]),
                eta_panel("(d) K = 2, best gain", x=matched, series=[*against_qubits(_fidelity), classical]),
            ],
            [
                Curves("(a)", "stages K", _SUCCESS, _STAGES, by_stages(_success), log_y=True),
                gain_panel(f"(b) K = 2, target {_TARGET}", y_label=GOODPUT, series=by_gain(_goodput)),
                eta_panel("(c)", y_label=_SUCCESS, series=_amplifiers(peaks, _success)),
                eta_panel("(d)", y_label=_SUCCESS, x=matched, series=against_qubits(_success)),
            ],
        ],
        [
            Finding("gain of highest fidelity, envelope", "1.10", f"{_best_gain(envelope):.3f}"),
            Finding("the same, truncated amplifier", "", f"{_best_gain(models['truncated']):.3f}"),
            Finding("physical limit of the net gain", "none given", f"{envelope.state.gain_limit:.4f}"),
            Finding(
                "η at which the envelope gains most", "intermediate", f"{etas[gaps.index(max(gaps))]:.2f}"
            ),
        ],
    )


def _route(eta: float) -> Route:
    """Standard fibre, long enough that each half passes ``eta``."""
    return chain(1, length_km=-100.0 * math.log10(eta), f0=0.85)


def _model(amplifier: Amplifier, eta: float) -> Amplifiers:
    (link,) = _route(eta).links
    request = CVRequest(
        name="cv", link=link.name, squeezing=1.2, target_fidelity=_TARGET, amplifier=amplifier
    )
    return Amplifiers(request, link, "paper")


def _best_gain(model: Amplifiers) -> float:
    return max(_GAINS, key=lambda gain: model.predict(Setting(2, gain)).fidelity)


def _at_peak(amplifier: Amplifier, eta: float) -> CVPrediction:
    model = _model(amplifier, eta)
    return model.predict(Setting(2, _best_gain(model)))


def _amplifiers(predictions: dict[Amplifier, list[CVPrediction]], value: _Value) -> list[Series]:
    return [Series(name, list(map(value, each)), _STYLES[name]) for name, each in predictions.items()]


def _fidelity(predicted: CVPrediction) -> float:
    return predicted.fidelity if predicted.rate_hz else math.nan


def _success(predicted: CVPrediction) -> float:
    return or_nan(predicted.success_probability)


def _goodput(predicted: CVPrediction) -> float:
    return or_nan(predicted.goodput_hz)
