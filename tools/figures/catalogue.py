"""The paper's figures, in its order, under the names of their files."""

from collections.abc import Callable

from apcd.tools.figures import cv, ghz, pairs, timing
from apcd.tools.figures.sheet import Sheet

FIGURES: dict[str, Callable[[], Sheet]] = {
    "goodput": pairs.goodput_against_target,
    "noise": pairs.noise_cliff,
    "distance": pairs.distance_and_target,
    "coherence": pairs.coherence_threshold,
    "protocols": pairs.protocol_choice,
    "ghz": ghz.ghz_scaling,
    "cv": cv.cv_tradeoffs,
    "timing": timing.planning_time,
}
