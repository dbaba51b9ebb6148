"""A chain's steps as a tree that knows each step's nodes and times, and what it asks of a device."""

import itertools
import math
from dataclasses import dataclass

from apcd.protocol.device import Device
from apcd.protocol.errors import MalformedError
from apcd.protocol.program import Chain, Generate, Hop, Program, Purify, Step, Swap

MAX_DEPTH = 100
"""Each level of a tree takes a few frames of Python's stack, and a few characters of a name."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Branch:
    """One step, with those that make its inputs."""

    step: Step
    places: dict[str, float]
    """The nodes that it spans, from left to right, each with light's time from the chain's first node."""
    left: str
    right: str
    hop: Hop
    """Its leftmost link."""
    inputs: tuple["Branch", ...] = ()
    """In the order in which they are made."""
    herald_s: float = 0.0
    store_s: float = 0.0
    """How long the first input takes to store, before the second may start."""
    stored: frozenset[str] = frozenset()
    """The ends at which its pair has been stored already."""
    depth: int = 0

    @property
    def inner(self) -> list[str]:
        return list(self.places)[1:-1]

    def light_s(self, one: str, other: str) -> float:
        return abs(self.places[one] - self.places[other])

    def hold_s(self, sender: str, node: str) -> float:
        """How long after ``node`` hears from ``sender`` the last of the step's nodes has heard too."""
        return self.herald_s - self.light_s(sender, node)


def grow(chain: Chain) -> Branch:
    """The last step. Raises ``MalformedError`` if the steps do not make one pair along the nodes."""
    if not chain.steps or not len(set(chain.nodes)) == len(chain.store_s) == len(chain.hops) + 1:
        raise MalformedError("a chain needs steps, and one more node than links")
    branches: list[Branch] = []
    for index, step in enumerate(chain.steps):
        branch = _raw(chain, step) if isinstance(step, Generate) else _joined(chain, step, branches)
        if branch is None:
            raise MalformedError(f"step {index} does not fit the route, or the steps before it")
        if branch.depth > MAX_DEPTH:
            raise MalformedError(f"its steps are nested more than {MAX_DEPTH} deep")
        branches.append(branch)
    if tuple(branches[-1].places) != chain.nodes:
        raise MalformedError("the last step does not span the route")
    return branches[-1]


def _raw(chain: Chain, step: Generate) -> Branch | None:
    lights = itertools.accumulate((hop.light_s for hop in chain.hops), initial=0.0)
    for hop, (left, right), light_s in zip(chain.hops, itertools.pairwise(chain.nodes), lights, strict=False):
        if hop.link == step.link:
            places = {left: light_s, right: light_s + hop.light_s}
            return Branch(step=step, places=places, left=left, right=right, hop=hop)
    return None


def _joined(chain: Chain, step: Purify | Swap, earlier: list[Branch]) -> Branch | None:
    indices = (step.keep, step.sacrifice) if isinstance(step, Purify) else (step.left, step.right)
    if not all(0 <= index < len(earlier) for index in indices):
        return None
    one, other = inputs = (earlier[indices[0]], earlier[indices[1]])
    places, left, right = one.places | other.places, one.left, other.right
    if isinstance(step, Purify):
        if one.places != other.places:
            return None
        herald_s = places[right] - places[left]
        storing = stored = frozenset((left, right))
    else:
        if not one.right == step.node == other.left:
            return None
        herald_s = max(places[step.node] - places[left], places[right] - places[step.node])
        storing = frozenset(() if step.order == "together" else (step.node,))
        stored = (one.stored | other.stored) - {step.node}
        inputs = (other, one) if step.order == "right_first" else inputs
    store_s = (chain.store_s[chain.nodes.index(node)] for node in storing - inputs[0].stored)
    return Branch(
        step=step,
        places=places,
        left=left,
        right=right,
        hop=one.hop,
        inputs=inputs,
        herald_s=herald_s,
        store_s=max(store_s, default=0.0),
        stored=stored,
        depth=1 + max(one.depth, other.depth),
    )


def refusal(program: Program, node: str, device: Device) -> str | None:
    """Why ``device`` cannot do the part of ``node``, or None if it can."""
    try:
        roots = [grow(chain) for chain in program.chains]
    except MalformedError as error:
        return f"the plan is ill-formed: {error}"
    if node not in program.nodes:
        return "the node is not part of the plan"
    for index, chain in enumerate(program.chains):
        if chain.nodes[0] != program.nodes[0] or not (chain.after is None or 0 <= chain.after < index):
            return f"the plan is ill-formed: arm {index} does not start at the hub, after an earlier arm"
        hops = zip(chain.hops, itertools.pairwise(chain.nodes), strict=True)
        for link in (own := [hop.link for hop, ends in hops if node in ends]):
            if device.links is not None and link not in device.links:
                return f"the device has no link {link!r}"
        for step in chain.steps:
            if (
                isinstance(step, Generate)
                and step.link in own
                and step.modes > (modes := device.modes.get(step.link, 1))
            ):
                return f"the plan uses {step.modes} modes of link {step.link!r}, and the device has {modes}"
    if program.streams and (why := _stream_refusal(program, device)):
        return why
    qubits, interfaces = _program_needs(program, roots, node)
    # A node with no memory can still be an end that measures each photon at once.
    if qubits > max(1, math.inf if device.memory_qubits is None else device.memory_qubits):
        return f"the plan holds {qubits} qubits at once, and the device has {device.memory_qubits}"
    if device.interfaces is not None and interfaces > device.interfaces:
        return f"the plan attempts {interfaces} links at once, and the device can attempt {device.interfaces}"
    return None


def _stream_refusal(program: Program, device: Device) -> str | None:
    steps = program.chains[0].steps
    if len(program.chains) > 1 or not all(
        step.qubits if isinstance(step, Generate) else isinstance(step, Swap) or step.keep == step.sacrifice
        for step in steps
    ):
        return "the plan is ill-formed: only a part of it streams"
    return "a stream needs memory, and the device has none" if device.memory_qubits == 0 else None


def _program_needs(program: Program, roots: list[Branch], node: str) -> tuple[int, int]:
    """Arms in one lane follow each other, and lanes run side by side."""
    lane_of: list[int] = []
    lanes: dict[int, tuple[int, int, int]] = {}
    for index, (chain, root) in enumerate(zip(program.chains, roots, strict=True)):
        lane_of.append(index if chain.after is None else lane_of[chain.after])
        most, attempting, held = lanes.get(lane_of[-1], (0, 0, 0))
        qubits, interfaces = _needs(root, node, {}, program.streams)
        is_end = node in (root.left, root.right)
        lanes[lane_of[-1]] = (max(most, held + qubits), max(attempting, interfaces), held + is_end)
    return sum(lane[0] for lane in lanes.values()), sum(lane[1] for lane in lanes.values())


def _needs(branch: Branch, node: str, known: dict[Branch, tuple[int, int]], streams: bool) -> tuple[int, int]:
    """The most qubits that ``node`` holds, and links that it attempts, at once."""
    if node not in branch.places:
        return 0, 0
    if isinstance(step := branch.step, Generate):
        return step.qubits[node == branch.right] if step.qubits else step.modes, 1
    if branch not in known:
        first, second = branch.inputs
        (x, i), (y, j) = _needs(first, node, known, streams), _needs(second, node, known, streams)
        if isinstance(step, Swap) and (streams or step.order == "together"):
            known[branch] = (x + y, i + j)
        elif streams:  # A link's qubits include those that wait for a round.
            known[branch] = (x, i)
        else:
            known[branch] = (max(x, y + (node in (first.left, first.right))), max(i, j))
    return known[branch]
