"""What keeps a stream from a deadlock, and the records in which the simulation reads its steps."""

import math
from typing import Annotated, NamedTuple

from apcd.core.kernels.records import Rows, rows_of
from apcd.core.models.honours import MAX_STREAM_LINKS
from apcd.core.physics.lines import Line, line_of
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.protocol.plans.tree import Tree

# The simulation's state has a fixed size, which grows with the product of these two.
MAX_QUBITS = 256
"""The most that a plan fills at one end of a link."""
MAX_STEPS = 512

DELIVERED = -1


class StageEnd(NamedTuple):
    """For one qubit of a step's pairs."""

    taker: int
    """The step that next acts on it, or ``DELIVERED``."""
    ends_group: bool
    """Whether it only waits for news of that swap."""
    qubits: int
    """Of a raw pair's link."""


class Stage(NamedTuple):
    line: Line
    ends: Annotated[Rows[StageEnd], 2]
    modes: int
    newest: bool
    cutoff_s: float


Stages = Rows[Stage]


def encode_stages(tree: Tree) -> Stages:
    """Raises ``InputError``, naming the step, if the plan is too large or could deadlock."""
    steps = tree.steps
    for what, count, most in (("links", len(tree.links), MAX_STREAM_LINKS), ("steps", len(steps), MAX_STEPS)):
        if count > most:
            raise InputError(f"a streaming plan has at most {most} {what}, not {count}")
    consumers = {source: steps[index] for index, step in enumerate(steps) for source in step.inputs}
    takers = [[(DELIVERED, False)] * 2 for _ in steps]
    rounds = [(0, 0)] * len(steps)
    """Those that a qubit at each end of a step's pairs still has before it."""
    purified, stages = [False] * len(steps), []
    for branch in reversed(tree.branches):
        index, step = branch.index, branch.step
        if index not in consumers and branch is not tree.root:
            raise InputError(f"step {index}: no later step uses it")
        if fault := _fault(step, rounds[index], purified[index]):
            raise InputError(f"step {index}: {fault}")
        if isinstance(step, Purify):
            takers[step.keep] = [(index, False)] * 2
            rounds[step.keep], purified[step.keep] = (rounds[index][0] + 1, rounds[index][1] + 1), True
        elif isinstance(step, Swap):
            rounds[step.left], rounds[step.right] = (rounds[index][0], 0), (0, rounds[index][1])
            goes_on = getattr(consumers.get(index), "asap", False)
            for side, source in enumerate(step.inputs):
                takers[source][side] = takers[index][side] if goes_on else (index, True)
                takers[source][1 - side], purified[source] = (index, False), purified[index]
        qubits = branch.qubits if isinstance(step, Generate) else (0, 0)
        ends = [StageEnd(*takers[index][side], qubits[side]) for side in (0, 1)]
        newest, cutoff_s = getattr(step, "take", None) == "newest", step.cutoff_s or math.inf
        stages.append((line_of(branch), ends, getattr(step, "modes", 0), newest, cutoff_s))
    return rows_of(Stage, stages[::-1])


def _fault(step: Step, rounds: tuple[int, int], purified: bool) -> str | None:
    if isinstance(step, Generate) and step.qubits:
        if not all(least < qubits <= MAX_QUBITS for least, qubits in zip(rounds, step.qubits, strict=True)):
            return f"qubits must be from {[rounds[0] + 1, rounds[1] + 1]} to {MAX_QUBITS} at each end"
    elif step.cutoff_s == 0.0:
        return "a streaming swap's cutoff_s must be above 0"
    elif isinstance(step, Swap) and step.take == "newest" and (step.cutoff_s is None or purified):
        return 'take = "newest" needs a cutoff_s, and no purification after the swap'
    return None
