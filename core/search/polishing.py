"""Choosing which plans of a whole path's frontier are worth fine-tuning, and tuning them."""

import math

import numpy as np
from msgspec import structs

from apcd.core.hardware import Table, idealised
from apcd.core.kernels import grid, operational, polish
from apcd.core.network import Route
from apcd.core.plan import Alternative, Generate
from apcd.core.predictions import operational_prediction
from apcd.core.program import encode
from apcd.core.search.recipes import Frontier

_NEAR_MISSES = 3


def polished(
    root: Frontier, champion: int | None, route: Route, table: Table, target: float, secret_key: bool
) -> Alternative | None:
    """The best of the champion and of the quicker plans that just miss the target, with tuned cut-offs."""
    rows = root.rows
    quicker = rows[:, operational.MEAN_S] < (
        math.inf if champion is None else rows[champion, operational.MEAN_S]
    )
    misses = np.flatnonzero(quicker & (rows[:, 0] < target))
    starts = misses[np.argsort(-rows[misses, 0])][:_NEAR_MISSES].tolist()
    best, to_beat, ageless = None, math.inf, idealised(table, memory=True)
    for row in starts if champion is None else [champion, *starts]:
        steps = root.steps(row, route)
        code, cutoffs = encode(route, steps)
        pairs = np.empty((len(steps), operational.PAIR_COLUMNS))
        if row != champion:
            operational.run_program(ageless, code, cutoffs, pairs)
            if pairs[-1, 0] < target:
                continue
        work = np.empty((3, len(steps), polish.COLUMNS))
        objective = polish.polish(table, code, cutoffs, target, secret_key, to_beat, work)
        if objective < to_beat:
            tuned = tuple(
                step
                if isinstance(step, Generate)
                else structs.replace(step, cutoff_s=None if cutoff == math.inf else cutoff)
                for step, cutoff in zip(steps, cutoffs.tolist(), strict=True)
            )
            best, to_beat = Alternative(tuned, operational_prediction(work[0, -1], target)), objective
    return best
