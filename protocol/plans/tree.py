"""A plan's steps, checked and compiled: what each spans, the qubits that it holds, and its times.

The models, the timetable, the nodes' operations, the runtime and the tools all read a plan through this.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

from msgspec import Struct

from apcd.errors import InputError, suggestion
from apcd.protocol.plans.steps import ROLES, Generate, Purify, Step, Swap, streams

LEFT, RIGHT = 1, 2
"""The bits that stand for the two qubits of a pair."""


class Hop(Struct, frozen=True, kw_only=True):
    """One link of a route."""

    link: str
    light_s: float
    attempt_s: float


class Branch:
    """One step, with those that make its inputs. ``start`` and ``end`` count nodes on the route."""

    middle: int
    """Where a swap joins its sides. For any other step it is ``start``."""
    inputs: tuple["Branch", ...] = ()
    """In the order in which they are made."""
    qubits: tuple[int, int]
    """The most that it holds at its two ends."""
    stored = 0
    """Which qubits of its pair are in memory already."""
    stores = 0
    """Which qubits of an input wait in memory while the next is made."""
    height = 0

    def __init__(self, tree: "Tree", index: int, step: Step, start: int, end: int) -> None:
        self.tree, self.index, self.step = tree, index, step
        self.start, self.middle, self.end = start, start, end
        self.left, self.right = tree.nodes[start], tree.nodes[end]

    @cached_property
    def places(self) -> dict[str, float]:
        """The nodes that it spans, from left to right, each with light's time from the route's first node."""
        span = slice(self.start, self.end + 1)
        return dict(zip(self.tree.nodes[span], self.tree.light_s[span], strict=True))

    @property
    def inner(self) -> Sequence[str]:
        return self.tree.nodes[self.start + 1 : self.end]

    @property
    def hop(self) -> Hop:
        """Its leftmost link."""
        return self.tree.hops[self.start]

    @cached_property
    def herald_s(self) -> float:
        at = self.tree.light_s
        return max(at[self.middle] - at[self.start], at[self.end] - at[self.middle])

    @cached_property
    def store_s(self) -> float:
        """How long the first input takes to store, before the second may start."""
        return self.inputs[0].storing_s(self.stores)

    def storing_s(self, qubits: int) -> float:
        """How long it takes to store these qubits of its pair, unless they are in memory already."""
        store_s, qubits = self.tree.store_s, qubits & ~self.stored
        return max(store_s[self.start] * bool(qubits & LEFT), store_s[self.end] * bool(qubits & RIGHT))

    def light_s(self, one: str, other: str) -> float:
        return abs(self.places[one] - self.places[other])

    def hold_s(self, sender: str, node: str) -> float:
        """How long after ``node`` hears from ``sender`` the last of the step's nodes has heard too."""
        return self.herald_s - self.light_s(sender, node)

    def __str__(self) -> str:
        return f"{self.left!r} and {self.right!r}"


class Tree:
    """Raises ``InputError``, naming the step, unless the steps make one pair along the nodes."""

    hops: Sequence[Hop] = ()
    light_s: Sequence[float] = ()
    """From the first node to each."""
    store_s: Sequence[float] = ()

    def __init__(self, nodes: Sequence[str], steps: Sequence[Step], links: Sequence[str] = ()) -> None:
        """``links`` are the route's, in order. Steps that are known to be well-formed need none."""
        if not steps:
            raise InputError("steps is empty: a plan needs at least one generate step")
        self.nodes, self.steps, self.links = nodes, steps, links or _links_in_order(steps)
        self.streams = streams(steps)
        self.modes: dict[str, int] = {}
        """By link."""
        self._position = {name: index for index, name in enumerate(self.links)}
        self.branches: list[Branch] = []
        for index, step in enumerate(steps):
            try:
                self.branches.append(
                    self._raw(index, step) if isinstance(step, Generate) else self._joined(index, step)
                )
            except InputError as error:
                raise InputError(f"step {index}: {error}") from None
        self.root = self.branches[-1]
        if (self.root.start, self.root.end) != (0, len(nodes) - 1):
            raise InputError(
                f"step {len(steps) - 1}: the last step is delivered, so it must join {nodes[0]!r} and "
                f"{nodes[-1]!r}, but it joins {self.root}"
            )

    @classmethod
    def timed(
        cls, nodes: Sequence[str], steps: Sequence[Step], hops: Sequence[Hop], store_s: Sequence[float]
    ) -> "Tree":
        """A tree whose branches also know their times. ``store_s`` is by node."""
        if not len(nodes) == len(set(nodes)) == len(store_s) == len(hops) + 1 > 1:
            raise InputError("a route needs different nodes, and one more of them than links")
        tree = cls(nodes, steps, [hop.link for hop in hops])
        tree.hops, tree.store_s = hops, store_s
        tree.light_s = list(accumulate((hop.light_s for hop in hops), initial=0.0))
        return tree

    def _raw(self, index: int, step: Generate) -> Branch:
        if (start := self._position.get(step.link)) is None:
            raise InputError(f"link {step.link!r} is not on the path{suggestion(step.link, self.links)}")
        if not 1 <= step.modes == self.modes.setdefault(step.link, step.modes):
            raise InputError("modes must be at least 1, and the same in all steps of a link")
        if self.streams and step.qubits is None:
            raise InputError("in a streaming plan, every generate step needs qubits")
        branch = Branch(self, index, step, start, start + 1)
        branch.qubits = step.qubits or (step.modes, step.modes)
        return branch

    def _joined(self, index: int, step: Purify | Swap) -> Branch:
        for source in step.inputs:
            if not 0 <= source < index:
                raise InputError(f"it uses step {source}, which is not an earlier step")
        if step.cutoff_s is not None and not 0.0 <= step.cutoff_s < math.inf:
            raise InputError(f"cutoff_s must be null or a number of seconds from 0 up, not {step.cutoff_s}")
        inputs = tuple([self.branches[source] for source in step.inputs])
        branch = Branch(self, index, step, inputs[0].start, inputs[-1].end)
        branch.inputs, branch.height = inputs, 1 + max([each.height for each in inputs])
        if isinstance(step, Purify):
            self._purify(branch, step)
        else:
            self._swap(branch, step)
        return branch

    def _purify(self, branch: Branch, step: Purify) -> None:
        keep, *others = branch.inputs
        left, right = keep.qubits
        if len(branch.inputs) != step.circuit.arity:
            raise InputError('a round has a check if its protocol is "double", and else none')
        if step.protocol == "double" and step.rotation == "none":
            raise InputError('double selection takes the rotation "x" or "y"')
        for waiting, other in enumerate(others, 1):
            if (other.start, other.end) != (keep.start, keep.end):
                role = ROLES[waiting]
                raise InputError(f"keep joins {keep} but {role} joins {other}: both must join the same nodes")
            waiting *= not self.streams  # A streaming link's qubits include those that wait for a round.
            left, right = max(left, other.qubits[0] + waiting), max(right, other.qubits[1] + waiting)
        if step.circuit.raw_only and not all(getattr(each.step, "alpha", None) for each in branch.inputs):
            raise InputError(f"{step.protocol} takes two raw pairs of a link that has alpha")
        if self.streams and (len(set(step.inputs)) > 1 or step.cutoff_s is not None or step.circuit.feature):
            raise InputError(
                "a streaming round takes two pairs of one step, has no cutoff_s, and is not epl or double"
            )
        branch.qubits, branch.stored, branch.stores = (left, right), LEFT | RIGHT, LEFT | RIGHT

    def _swap(self, branch: Branch, step: Swap) -> None:
        left, right = branch.inputs
        if left.end != right.start:
            raise InputError(f"left joins {left} and right joins {right}: left must end where right begins")
        if step.node != left.right:
            raise InputError(f"its two sides meet at {left.right!r}, not at {step.node!r}")
        if self.streams and step.order != "together":
            raise InputError("a streaming swap has no order")
        if not self.streams and (step.asap or step.take != "oldest"):
            raise InputError("asap and take need generate steps that have qubits")
        branch.middle, branch.qubits = left.end, (left.qubits[0], right.qubits[1])
        branch.stored = left.stored & LEFT | right.stored & RIGHT
        if step.order != "together":
            branch.inputs, branch.stores = (
                ((left, right), RIGHT) if step.order == "left_first" else ((right, left), LEFT)
            )

    @cached_property
    def link_needs(self) -> dict[str, int]:
        """The most qubits that the plan holds at once at either end of each link."""
        needed = [0] * len(self.links)
        for branch in self.branches:
            needed[branch.start] = max(needed[branch.start], branch.qubits[0])
            needed[branch.end - 1] = max(needed[branch.end - 1], branch.qubits[1])
        return dict(zip(self.links, needed, strict=True))

    @cached_property
    def node_needs(self) -> dict[str, tuple[int, int]]:
        """For each node, the most links that it attempts and the most qubits that it holds at once."""
        needs = {self.root.left: (1, self.root.qubits[0]), self.root.right: (1, self.root.qubits[1])}
        for branch in self.branches:
            if isinstance(step := branch.step, Swap):
                first, second = (each.qubits[each.end == branch.middle] for each in branch.inputs)
                attempts, qubits = (
                    (2, first + second) if step.order == "together" else (1, max(first, second + 1))
                )
                most = needs.get(step.node, (0, 0))
                needs[step.node] = (max(most[0], attempts), max(most[1], qubits))
        return needs


def _links_in_order(steps: Sequence[Step]) -> list[str]:
    names, waiting = [], [steps[-1]]
    while waiting:
        step = waiting.pop()
        if isinstance(step, Generate):
            names.append(step.link)
        else:
            waiting += (
                [steps[step.keep]] if isinstance(step, Purify) else [steps[step.right], steps[step.left]]
            )
    return names
