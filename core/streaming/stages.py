"""What makes streaming steps valid, and the arrays in which the simulation reads them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcd.core.network.topology import Route
from apcd.core.physics.hardware import Indices, Table
from apcd.core.plans.fallbacks import MAX_STREAM_LINKS
from apcd.core.plans.plan import Generate, Purify, Step, Swap
from apcd.core.plans.program import STORED, encode
from apcd.core.plans.steps import inputs, modes_used
from apcd.core.validation.errors import InputError

MAX_QUBITS = 256
"""The most that a plan fills at one end of a link."""
MAX_STEPS = 512

# A stage's row is a program's, then these. TAKER is two columns: for each end of the stage's pairs, the step
# that next acts on that qubit. If AT_END, which is two as well, the qubit only waits for news of that swap.
TAKER, AT_END, QUBITS = STORED + 1, STORED + 3, STORED + 5
MODES, NEWEST, COLUMNS = range(QUBITS + 2, QUBITS + 5)
DELIVERED = -1


class Stages(NamedTuple):
    code: Indices
    cutoffs: Table


def encode_stages(route: Route, steps: Sequence[Step]) -> Stages:
    """Raises ``InputError``, naming the step, if the plan is ill-formed or could deadlock."""
    program = encode(route, steps)
    modes_used(steps)
    if len(route.links) > MAX_STREAM_LINKS:
        raise InputError(f"a streaming plan has at most {MAX_STREAM_LINKS} links, not {len(route.links)}")
    if len(steps) > MAX_STEPS:
        raise InputError(f"a streaming plan has at most {MAX_STEPS} steps, not {len(steps)}")
    rows = [row + [DELIVERED, DELIVERED] + [0] * (COLUMNS - AT_END) for row in program.code.tolist()]
    consumers = {source: index for index, step in enumerate(steps) for source in inputs(step)}
    rounds = [(0, 0)] * len(steps)
    """Those that a qubit at each end of a step's pairs still has before it."""
    purified = [False] * len(steps)
    for index in reversed(range(len(steps))):
        step, row = steps[index], rows[index]
        if index not in consumers and index < len(steps) - 1:
            raise InputError(f"step {index}: no later step uses it")
        if fault := _fault(step, rounds[index], purified[index]):
            raise InputError(f"step {index}: {fault}")
        if isinstance(step, Generate):
            row[QUBITS : MODES + 1] = (*(step.qubits or ()), step.modes)
        elif isinstance(step, Purify):
            rows[step.keep][TAKER:AT_END] = (index, index)
            rounds[step.keep], purified[step.keep] = (rounds[index][0] + 1, rounds[index][1] + 1), True
        else:
            row[NEWEST] = step.take == "newest"
            rounds[step.left], rounds[step.right] = (rounds[index][0], 0), (0, rounds[index][1])
            above = steps[consumers[index]] if index in consumers else None
            for side, source in enumerate(inputs(step)):
                goes_on = isinstance(above, Swap) and above.asap
                outer = (row[TAKER + side], row[AT_END + side]) if goes_on else (index, 1)
                rows[source][TAKER + side], rows[source][AT_END + side] = outer
                rows[source][TAKER + 1 - side], purified[source] = index, purified[index]
    return Stages(np.array(rows, dtype=np.int64), program.settings)


def _fault(step: Step, rounds: tuple[int, int], purified: bool) -> str | None:
    if isinstance(step, Generate):
        if step.qubits is None:
            return "in a streaming plan, every generate step needs qubits"
        if not all(least < qubits <= MAX_QUBITS for least, qubits in zip(rounds, step.qubits, strict=True)):
            return f"qubits must be from {[rounds[0] + 1, rounds[1] + 1]} to {MAX_QUBITS} at each end"
    elif isinstance(step, Purify):
        if step.keep != step.sacrifice or step.cutoff_s is not None or step.protocol == "epl":
            return "a streaming round takes two pairs of one step, has no cutoff_s, and is not epl"
    elif step.order != "together":
        return "a streaming swap has no order"
    elif step.cutoff_s == 0.0:
        return "a streaming swap's cutoff_s must be above 0"
    elif step.take == "newest" and (step.cutoff_s is None or purified):
        return 'take = "newest" needs a cutoff_s, and no purification after the swap'
    return None
