"""Kalb's distillation between two NV centres: measured, predicted and planned."""

import math

from apcd.tools.figures.sheet import Curves, Series, Sheet
from apcd.tools.platforms.experiments import KALB_FIDELITIES, Lab, kalb_steps


def kalb() -> Sheet:
    lab = Lab.on("nv-pair")
    alphas = sorted({*KALB_FIDELITIES, *(step / 40 for step in range(5, 21))})
    protocols = [kalb_steps(lab, alpha) for alpha in alphas]
    own = [lab.predict(steps) for steps in protocols]
    measured, errors = zip(*(KALB_FIDELITIES.get(a, (math.nan, math.nan)) for a in alphas), strict=True)
    fidelities, label = [each.fidelity for each in own], "apcd, the lab's protocol"
    raw = [lab.predict(steps[:1]).fidelity for steps in protocols]
    against_alpha = [
        Series("measured", measured, "measured", errors=errors),
        Series(label, fidelities, "paper"),
        Series("apcd, a raw pair", raw, "dashed"),
    ]
    against_fidelity = [
        Series(label, [each.rate_hz for each in own], "paper"),
        Series("apcd's plan", [lab.plan(each).predicted.goodput_hz for each in fidelities], "operational"),
    ]
    panels = [
        Curves("Fidelity after EPL", "α", "fidelity", alphas, against_alpha),
        Curves(
            "What planning gains",
            "predicted fidelity",
            "pairs a second",
            fidelities,
            against_fidelity,
            y_from=0,
        ),
    ]
    return Sheet("Distillation between two NV centres (Kalb et al., 2017)", [panels], [])
