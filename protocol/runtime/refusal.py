"""Whether a node's device can do its part of a program."""

import math

from apcd.errors import InputError
from apcd.protocol.plans.program import Program
from apcd.protocol.plans.tree import Tree
from apcd.protocol.plans.words import counted
from apcd.protocol.runtime.device import Device

MAX_HEIGHT = 100
"""Each level of a tree takes a few frames of Python's stack, and a few characters of a name."""


def refusal(program: Program, node: str, device: Device) -> str | None:
    """Why ``device`` cannot do the part of ``node``, or None if it can."""
    try:
        trees = _trees(program)
    except InputError as error:
        return f"the plan is ill-formed: {error}"
    if node not in program.nodes:
        return "the node is not part of the plan"
    for tree in trees:
        for position, link in enumerate(tree.links):
            if node not in tree.nodes[position : position + 2]:
                continue
            if device.links is not None and link not in device.links:
                return f"the device has no link {link!r}"
            if tree.modes[link] > (modes := device.modes.get(link, 1)):
                return f"the plan uses {tree.modes[link]} modes of link {link!r}, and the device has {modes}"
    if program.streams and device.memory_qubits == 0:
        return "a stream needs memory, and the device has none"
    qubits, interfaces = _needs(program, trees, node)
    # A node with no memory can still be an end that measures each photon at once.
    if qubits > max(1, math.inf if device.memory_qubits is None else device.memory_qubits):
        return f"the plan holds {counted(qubits, 'qubit')} at once, and the device has {device.memory_qubits}"
    if device.interfaces is not None and interfaces > device.interfaces:
        return f"the plan attempts {interfaces} links at once, and the device can attempt {device.interfaces}"
    return None


def _trees(program: Program) -> list[Tree]:
    trees = [chain.tree() for chain in program.chains]
    for index, (chain, tree) in enumerate(zip(program.chains, trees, strict=True)):
        if tree.root.height > MAX_HEIGHT:
            raise InputError(f"its steps are nested more than {MAX_HEIGHT} deep")
        if chain.nodes[0] != program.nodes[0] or not (chain.after is None or 0 <= chain.after < index):
            raise InputError(f"arm {index} does not start at the hub, after an earlier arm")
        if tree.streams and len(trees) > 1:
            raise InputError("only a part of it streams")
    return trees


def _needs(program: Program, trees: list[Tree], node: str) -> tuple[int, int]:
    """Arms in one lane follow each other, and lanes run side by side."""
    lane_of: list[int] = []
    lanes: dict[int, tuple[int, int, int]] = {}
    for index, (chain, tree) in enumerate(zip(program.chains, trees, strict=True)):
        lane_of.append(index if chain.after is None else lane_of[chain.after])
        most, attempting, held = lanes.get(lane_of[-1], (0, 0, 0))
        interfaces, qubits = tree.node_needs.get(node, (0, 0))
        is_end = node in (tree.root.left, tree.root.right)
        lanes[lane_of[-1]] = (max(most, held + qubits), max(attempting, interfaces), held + is_end)
    return sum(lane[0] for lane in lanes.values()), sum(lane[1] for lane in lanes.values())
