"""Choosing which plans of a whole path's frontier are worth fine-tuning, and tuning them."""

import math

import numpy as np
from msgspec import structs

from apcd.core.evaluation import operational
from apcd.core.evaluation.predictions import operational_prediction
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import PHASE_HZ, Table, idealised
from apcd.core.plans.plan import Alternative, Generate, Step
from apcd.core.plans.program import encode
from apcd.core.search import polish
from apcd.core.search.frontier import Frontier

_NEAR_MISSES = 3
# Tuning lands just on its aim, and the predictor can misjudge memory decay by about this fraction.
_GUARD_PER_DECAY = 0.02


def polished(
    root: Frontier, route: Route, table: Table, target: float, secret_key: bool
) -> Alternative | None:
    """The best of the champion and the quicker plans that just miss the target, with tuned cut-offs."""
    rows, champion = root.rows, root.champion
    champion_s = math.inf if champion is None else rows[champion, operational.MEAN_S]
    # No qubit waits longer than the whole plan takes, which bounds what a cut-off can win back.
    reach = rows[:, 0] + 2.0 * table[:, PHASE_HZ].sum() * rows[:, operational.MEAN_S]
    misses = np.flatnonzero(
        (rows[:, operational.MEAN_S] < champion_s) & (rows[:, 0] < target) & (reach >= target)
    )
    starts = misses[np.argsort(-rows[misses, 0])][:_NEAR_MISSES].tolist()
    if champion is not None:
        # The champion may have no room for the guard, so the next plan that meets the target is tried too.
        slower = np.flatnonzero((rows[:, operational.MEAN_S] > champion_s) & (rows[:, 0] > rows[champion, 0]))
        starts = [champion, *starts, *slower[np.argsort(rows[slower, operational.MEAN_S])][:1].tolist()]
    best, to_beat, ageless = None, math.inf, idealised(table, memory=True)
    for row in starts:
        if math.log(rows[row, operational.MEAN_S]) > to_beat:
            continue
        steps = root.steps(row, route)
        code, cutoffs = encode(route, steps)
        if row == champion and not secret_key and np.isinf(cutoffs).all():
            to_beat = math.log(champion_s)
            continue
        pairs = np.empty((len(steps), operational.PAIR_COLUMNS))
        operational.run_program(ageless, code, cutoffs, pairs)
        aim = target + _GUARD_PER_DECAY * max(pairs[-1, 0] - rows[row, 0], 0.0)
        if pairs[-1, 0] < aim:
            continue
        work = np.empty((3, len(steps), polish.COLUMNS))
        objective = polish.polish(table, code, cutoffs, aim, secret_key, to_beat, work)
        if objective < to_beat:
            tuned = tuple(map(_with_cutoff, steps, cutoffs.tolist()))
            best, to_beat = Alternative(tuned, operational_prediction(work[0, -1], target)), objective
    return best


def _with_cutoff(step: Step, cutoff_s: float) -> Step:
    if isinstance(step, Generate):
        return step
    return structs.replace(step, cutoff_s=None if cutoff_s == math.inf else cutoff_s)
