"""Hand-written plans, for tests that need no planner."""

from itertools import pairwise

from apcd.protocol.plans.plan import Plan, Prediction
from apcd.protocol.plans.steps import Generate, Purify, Swap


def plan_on(nodes, *, path="p", rounds=0, feasible=True, share=1.0, fidelity=0.9):
    """Swaps from left to right over links named like ``a-b``, then pumps so many rounds."""
    steps = [Generate(f"{nodes[0]}-{nodes[1]}")]
    for middle, last in pairwise(nodes[1:]):
        steps += [Generate(f"{middle}-{last}"), Swap(node=middle, left=len(steps) - 1, right=len(steps))]
    raw = len(steps) - 1
    steps += [Purify(keep=raw + done, sacrifice=raw) for done in range(rounds)]
    figures = dict.fromkeys(("rate_hz", "goodput_hz", "makespan_s", "success_probability", "raw_pairs"), 1.0)
    return Plan(
        path=path,
        model="operational",
        feasible=feasible,
        reason=None if feasible else "too noisy",
        target_fidelity=0.8,
        nodes=tuple(nodes),
        steps=tuple(steps),
        predicted=Prediction(fidelity=fidelity, bell=(fidelity, 1 - fidelity, 0.0, 0.0), **figures),
        share=share if feasible else 0.0,
    )
