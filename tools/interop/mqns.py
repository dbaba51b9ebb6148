"""Plans as the ``INSTALL_PATH`` messages of MQNS, NIST's network simulator.

A message gives each node a swap rank and cut-offs, and each segment a number of rounds. MQNS purifies only
two pairs that have had equally many rounds. The message names no protocol: see ``mqns_model``.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal

from msgspec import Struct, structs

from apcd.core.network.topology import Route
from apcd.errors import InputError
from apcd.protocol.plans.steps import Generate, Purify, Step, Swap
from apcd.protocol.plans.tree import Branch, Tree

DEFAULT_SLOTS_PER_SECOND = 1_000_000
_NO_CUTOFF = -1

CutoffLayout = Literal["per-node", "per-side"]
"""``swap_cutoff`` has an entry for each node before MQNS's revision 647f8bc, then two for each inner node."""
DEFAULT_LAYOUT: CutoffLayout = "per-side"


class Inexpressible(InputError):
    """The message has no way to say what the plan does."""


class PathInstructions(Struct):
    req_id: int
    route: list[str]
    swap: list[int]
    swap_cutoff: list[int]
    m_v: list[tuple[int, int]]
    purif: dict[str, int]


class InstallPath(Struct, kw_only=True):
    cmd: Literal["INSTALL_PATH"] = "INSTALL_PATH"
    path_id: int
    instructions: PathInstructions


def install_path(
    route: Route,
    steps: Sequence[Step],
    path_id: int = 0,
    slots_per_second: int = DEFAULT_SLOTS_PER_SECOND,
    layout: CutoffLayout = DEFAULT_LAYOUT,
) -> InstallPath:
    """The message that runs ``steps``, or ``Inexpressible`` naming the step that it cannot."""
    tree = Tree(route.nodes, steps, list(route.by_name))
    ranks = [0] * len(route.nodes)
    cutoffs = [_NO_CUTOFF] * len(route.nodes)
    purif: dict[str, int] = {}
    rounds: Counter[int] = Counter()
    for branch in _checked_branches(tree):
        index, middle = branch.index, branch.middle
        match branch.step:
            case Purify(keep=keep):
                rounds[index] = rounds[keep] + 1
                purif[_segment(index, branch.left, branch.right)] = rounds[index]
            case Swap(cutoff_s=cutoff_s):
                inner = [*ranks[branch.start + 1 : middle], *ranks[middle + 1 : branch.end]]
                ranks[middle] = max(inner, default=-1) + 1
                if cutoff_s is not None:
                    cutoffs[middle] = round(cutoff_s * slots_per_second)
    ranks[0] = ranks[-1] = max(ranks[1:-1], default=-1) + 1
    if layout == "per-side":
        cutoffs = [slots for slots in cutoffs[1:-1] for _ in range(2)]
    qubits = tree.link_needs
    m_v = [(qubits[link.name],) * 2 for link in route.links]
    instructions = PathInstructions(path_id, list(route.nodes), ranks, cutoffs, m_v, purif)
    return InstallPath(path_id=path_id, instructions=instructions)


def _checked_branches(tree: Tree) -> Iterator[Branch]:
    """Those that the delivered pair needs, in order."""
    used = {tree.root}
    for branch in reversed(tree.branches):
        used.update(branch.inputs if branch in used else ())
    recipes: dict[Step, int] = {}
    same_as: dict[int, int] = {}  # A plan may spell one recipe twice, so compare what the steps do.
    for branch in filter(used.__contains__, tree.branches):
        index, step = branch.index, branch.step
        if isinstance(step, Swap):
            step = structs.replace(step, left=same_as[step.left], right=same_as[step.right])
        elif isinstance(step, Purify):
            step = structs.replace(step, keep=same_as[step.keep], sacrifice=same_as[step.sacrifice])
        if objection := _objection(step):
            raise Inexpressible(f"step {index} {objection}")
        same_as[index] = recipes.setdefault(step, index)
        yield branch


def _objection(step: Step) -> str | None:
    match step:
        case Generate() if step.alpha is not None:
            return f"sets alpha on {step.link!r}, and MQNS has no single-click link"
        case Generate() if step.qubits or step.modes > 1:
            return f"streams or uses several modes on {step.link!r}, and MQNS's paths have rules of their own"
        case Swap() if step.order != "together":
            return f"has the order {step.order!r}, and MQNS makes both sides of a swap together"
        case Purify() if step.circuit.feature:
            return f"is a round of {step.circuit}, which MQNS lacks"
        case Purify() if step.keep != step.sacrifice:
            return "purifies unequal inputs (pumping), and MQNS pairs only those with equally many rounds"
        case Purify() if step.cutoff_s is not None:
            return "has a cut-off on a purification, and MQNS has them only on swaps"
    return None


def _segment(index: int, first: str, last: str) -> str:
    for node in (first, last):
        if "-" in node:
            raise Inexpressible(f"step {index} purifies at {node!r}, and MQNS splits a segment's name at '-'")
    return f"{first}-{last}"
