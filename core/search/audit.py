"""Executing a plan briefly before it is trusted, where the predictor is least sure.

That is where memory decay is heavy: under a cut-off on a composite input, or else close to the target. The
seed and the effort are fixed, so the verdict depends on the plan and the links alone.
"""

import math
from enum import Enum, auto

import numpy as np

from apcd.core.evaluation import operational
from apcd.core.evaluation.simulation import Simulation
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Table, idealised
from apcd.core.plans.plan import Alternative, Generate, Prediction, Purify, Step
from apcd.core.plans.program import encode

_HEAVY_DECAY = 0.015
_DRAWS_PER_BURST, _BURSTS_PER_LOOK, _MOST_LOOKS = 1 << 15, 24, 5
_PATIENCE = 8
_FEWEST_PAIRS, _MOST_PAIRS = 30, 6000
_STANDARD_ERRORS = 2.0
_FIDELITY_ERROR, _RATE_ERROR = 0.0012, 0.02
_MOST_SHORTFALL = 0.002
# The most by which the fidelity has been seen overrated: with and without such cut-offs.
_WORST_ERROR_SEEN = 0.03
_WORST_ERROR_PER_DECAY = 0.02


class Verdict(Enum):
    SOUND = auto()
    INEXACT = auto()
    """Its fidelity is no worse than promised, but its figures are not the predicted ones."""
    FALLS_SHORT = auto()
    """Or it may, and is too slow to tell."""


def audit(plan: Alternative, route: Route, table: Table, target: float, *, patient: bool = False) -> Verdict:
    """A ``patient`` audit may take a second or two."""
    predicted = plan.predicted
    is_loose = any(_cuts_off_composite(step, plan.steps) for step in plan.steps)
    room = predicted.fidelity - (target - _MOST_SHORTFALL)
    if predicted.goodput_hz == 0.0 or (not is_loose and _WORST_ERROR_PER_DECAY * (1.0 - target) <= room):
        return Verdict.SOUND
    program, ageless = encode(route, plan.steps), np.empty((len(plan.steps), operational.PAIR_COLUMNS))
    operational.run_program(idealised(table, memory=True), *program, ageless)
    decay = ageless[-1, 0] - predicted.fidelity
    has_room = room >= (min(decay, _WORST_ERROR_SEEN) if is_loose else _WORST_ERROR_PER_DECAY * decay)
    if decay < _HEAVY_DECAY or (has_room and not is_loose):
        return Verdict.SOUND

    run = Simulation(table, program, _MOST_PAIRS, np.random.default_rng(0))
    for _ in range(_MOST_LOOKS):
        for _ in range(_BURSTS_PER_LOOK * (_PATIENCE if patient else 1)):
            if run.delivered < _MOST_PAIRS:
                run.run(_DRAWS_PER_BURST)
        if run.delivered < _FEWEST_PAIRS:
            break
        if verdict := _verdict(run, predicted, target):
            return verdict
    return Verdict.INEXACT if has_room else Verdict.FALLS_SHORT


def _verdict(run: Simulation, predicted: Prediction, target: float) -> Verdict | None:
    fidelity, doubt = _mean_and_doubt(run.states[:, 0])
    if fidelity + doubt < max(target, predicted.fidelity - _MOST_SHORTFALL):
        return Verdict.FALLS_SHORT
    # A small sample may lack the rare pair that is ruined, so allow for two of those.
    if fidelity - doubt - 2.0 * (fidelity - 0.25) / run.delivered < target - _MOST_SHORTFALL:
        return None
    slowness, slowness_doubt = _mean_and_doubt(run.seconds * predicted.rate_hz)
    off = abs(fidelity - predicted.fidelity) > _FIDELITY_ERROR + doubt
    return Verdict.INEXACT if off or abs(slowness - 1.0) > _RATE_ERROR + slowness_doubt else Verdict.SOUND


def _cuts_off_composite(step: Step, steps: tuple[Step, ...]) -> bool:
    if isinstance(step, Generate) or step.cutoff_s is None:
        return False
    awaited = (step.sacrifice,) if isinstance(step, Purify) else (step.left, step.right)
    return not all(isinstance(steps[index], Generate) for index in awaited)


def _mean_and_doubt(values: Table) -> tuple[float, float]:
    return float(values.mean()), _STANDARD_ERRORS * float(values.std()) / math.sqrt(len(values))
