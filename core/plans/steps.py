"""The structure of a plan's steps: what each spans and holds. Nothing here depends on link values."""

import math
from collections.abc import Sequence

from apcd.core.network.topology import Route
from apcd.core.plans.fallbacks import most_modes, streaming_obstacle
from apcd.core.plans.plan import Generate, Purify, Step, Swap
from apcd.core.validation.errors import InputError, suggestion

Span = tuple[int, int]
"""The positions on the path of a pair's two nodes."""


def inputs(step: Step) -> tuple[int, ...]:
    """The indices of the steps whose pairs this one consumes."""
    if isinstance(step, Generate):
        return ()
    return (step.keep, step.sacrifice) if isinstance(step, Purify) else (step.left, step.right)


def spans(nodes: Sequence[str], link_names: Sequence[str], steps: Sequence[Step]) -> list[Span]:
    """The span of each step. Raises ``InputError``, naming the step, if the plan is ill-formed."""
    if not steps:
        raise InputError("steps is empty: a plan needs at least one generate step")
    position = {name: index for index, name in enumerate(link_names)}
    found: list[Span] = []
    for index, step in enumerate(steps):
        try:
            found.append(_span(step, found, nodes, position))
        except InputError as error:
            raise InputError(f"step {index}: {error}") from None
    if found[-1] != (0, len(nodes) - 1):
        raise InputError(
            f"step {len(steps) - 1}: the last step is delivered, so it must join {nodes[0]!r} and "
            f"{nodes[-1]!r}, but it joins {_ends(found[-1], nodes)}"
        )
    return found


def _span(step: Step, earlier: list[Span], nodes: Sequence[str], position: dict[str, int]) -> Span:
    if isinstance(step, Generate):
        if step.link not in position:
            raise InputError(f"link {step.link!r} is not on the path{suggestion(step.link, position)}")
        return (position[step.link], position[step.link] + 1)
    i, j = inputs(step)
    if not (0 <= i < len(earlier) and 0 <= j < len(earlier)):
        raise InputError(f"it uses step {j if 0 <= i < len(earlier) else i}, which is not an earlier step")
    if step.cutoff_s is not None and not 0.0 <= step.cutoff_s < math.inf:
        raise InputError(f"cutoff_s must be null or a number of seconds from 0 up, not {step.cutoff_s}")
    first, second = earlier[i], earlier[j]
    if isinstance(step, Purify):
        if first != second:
            raise InputError(
                f"keep joins {_ends(first, nodes)} but sacrifice joins {_ends(second, nodes)}: "
                "both must join the same nodes"
            )
        return first
    if first[1] != second[0]:
        raise InputError(
            f"left joins {_ends(first, nodes)} and right joins {_ends(second, nodes)}: "
            "left must end where right begins"
        )
    if step.node != nodes[first[1]]:
        raise InputError(f"its two sides meet at {nodes[first[1]]!r}, not at {step.node!r}")
    return (first[0], second[1])


def _ends(span: Span, nodes: Sequence[str]) -> str:
    return f"{nodes[span[0]]!r} and {nodes[span[1]]!r}"


def check_single_click(route: Route, steps: Sequence[Step]) -> None:
    """Raises ``InputError`` if a well-formed plan's ``alpha`` or EPL does not suit its link."""
    ranges = {link.name: link.alpha for link in route.links}
    for index, step in enumerate(steps):
        if isinstance(step, Generate):
            allowed = ranges[step.link]
            if allowed is None and step.alpha is not None:
                raise InputError(f"step {index}: alpha needs a single-click link, but {step.link!r} has none")
            if allowed and not allowed[0] <= (step.alpha or 0.0) <= allowed[1]:
                raise InputError(
                    f"step {index}: link {step.link!r} needs an alpha from {allowed[0]:g} to {allowed[1]:g}"
                )
        epl = isinstance(step, Purify) and step.protocol == "epl"
        if epl and not all(getattr(steps[each], "alpha", None) for each in inputs(step)):
            raise InputError(f"step {index}: epl takes two raw pairs of a link that has alpha")


def streams(steps: Sequence[Step]) -> bool:
    """Whether the plan keeps many pairs in flight."""
    return any(isinstance(step, Generate) and step.qubits is not None for step in steps)


def has_cutoffs(steps: Sequence[Step]) -> bool:
    return any(not isinstance(step, Generate) and step.cutoff_s is not None for step in steps)


def modes_used(steps: Sequence[Step]) -> dict[str, int]:
    """By link. Raises ``InputError`` unless each link has one such number, from 1 up."""
    used: dict[str, int] = {}
    for index, step in enumerate(steps):
        if isinstance(step, Generate) and not 1 <= step.modes == used.setdefault(step.link, step.modes):
            raise InputError(f"step {index}: modes must be at least 1, and the same in all steps of a link")
    return used


def links_in_order(steps: Sequence[Step]) -> list[str]:
    """The links of a well-formed plan, from its first node to its last."""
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


def qubits_held(steps: Sequence[Step]) -> list[tuple[int, int]]:
    """The most qubits that each step of a well-formed plan holds at the two ends of its span."""
    held: list[tuple[int, int]] = []
    beside = 0 if streams(steps) else 1  # A streaming link's qubits include those that wait for a round.
    for step in steps:
        if isinstance(step, Purify):
            keep, sacrifice = held[step.keep], held[step.sacrifice]
            held.append((max(keep[0], sacrifice[0] + beside), max(keep[1], sacrifice[1] + beside)))
        elif isinstance(step, Swap):
            held.append((held[step.left][0], held[step.right][1]))
        else:
            held.append(step.qubits or (step.modes, step.modes))
    return held


def memory_needed(route: Route, steps: Sequence[Step]) -> dict[str, int]:
    """The most qubits that the plan holds at once at either end of each link."""
    covered = spans(route.nodes, [link.name for link in route.links], steps)
    needed = [0] * len(route.links)
    for (left, right), (first, last) in zip(qubits_held(steps), covered, strict=True):
        needed[first] = max(needed[first], left)
        needed[last - 1] = max(needed[last - 1], right)
    return {link.name: qubits for link, qubits in zip(route.links, needed, strict=True)}


def node_needs(nodes: Sequence[str], steps: Sequence[Step]) -> dict[str, tuple[int, int]]:
    """For each node, the most links that it attempts and the most qubits that it holds at once."""
    held = qubits_held(steps)
    needs = {nodes[0]: (1, held[-1][0]), nodes[-1]: (1, held[-1][1])}
    for step in steps:
        if isinstance(step, Swap):
            left, right = held[step.left][1], held[step.right][0]
            first, second = (left, right) if step.order == "left_first" else (right, left)
            attempts, qubits = (2, left + right) if step.order == "together" else (1, max(first, second + 1))
            most = needs.get(step.node, (0, 0))
            needs[step.node] = (max(most[0], attempts), max(most[1], qubits))
    return needs


def node_shortfall(route: Route, steps: Sequence[Step]) -> str | None:
    """What a node lacks to run a well-formed plan, in words. None if every node can."""
    used = modes_used(steps)
    for link in route.links:
        if used.get(link.name, 1) > most_modes(link):
            return f"needs {used[link.name]} modes on link {link.name!r}, which can use {most_modes(link)}"
    if streams(steps) and (obstacle := streaming_obstacle(route)):
        return f"cannot stream, since {obstacle}"
    tables = {end.name: end for link in route.links for end in link.ends if end}
    for name, (attempts, qubits) in node_needs(route.nodes, steps).items() if tables else ():
        if (node := tables.get(name)) is None:
            continue
        if node.interfaces and attempts > node.interfaces:
            return f"needs 2 interfaces at node {name!r} to make both sides together, which has 1"
        # An end that only receives the delivered pair may measure it at once.
        if node.memory_qubits is not None and qubits > max(node.memory_qubits, 1):
            return f"needs {qubits} memory qubits at node {name!r}, which has {node.memory_qubits}"
    return None


def depth(steps: Sequence[Step]) -> int:
    """The most purifications on the way from a raw pair to the delivered one."""
    depths: list[int] = []
    for step in steps:
        depths.append(max((depths[index] for index in inputs(step)), default=0) + isinstance(step, Purify))
    return depths[-1]
