"""``apcd agent``"""

import time
from collections.abc import Iterable, Iterator
from typing import Annotated

import msgspec
import typer

from apcd.commands.bus_options import with_bus
from apcd.commands.following import Count, JsonLines, clock_time, run_until_stopped, say, say_json
from apcd.protocol import operations as ops
from apcd.protocol.clients.agent import Agent
from apcd.protocol.clients.agent_state import Stop
from apcd.protocol.plans.circuits import circuit_named
from apcd.protocol.plans.words import swap_manner
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.messages import Instruction
from apcd.terminal import format_seconds, format_share


@with_bus
def command(
    bus: Bus,
    node: Annotated[str, typer.Argument(help="The node to act for. An agent that it has is displaced.")],
    as_json: JsonLines = False,
    count: Count = None,
) -> None:
    """Register as a node's agent, accept every plan, and print the node's orders. It drives no hardware."""

    async def act() -> None:
        async with Agent(node, bus, can_run=ops.FEATURES) as agent:
            shown = 0
            async for order in agent:
                shown += 1
                if not (say_json(_record(order)) if as_json else say(*_lines(order))) or shown == count:
                    return

    run_until_stopped(act())


def _record(order: Instruction | Stop) -> dict[str, object]:
    return {"order": "stop" if isinstance(order, Stop) else "run", **msgspec.to_builtins(order)}


def _lines(order: Instruction | Stop) -> Iterator[str]:
    head = f"{clock_time(time.time())}  {order.path}  v{order.version}"
    if isinstance(order, Stop):
        yield f"{head}  stop: {order.reason}"
    else:
        cycle = f" of each {format_seconds(order.turns.cycle_s)}" if order.turns else ""
        yield f"{head}  run, with share {format_share(order.share)}{cycle}"
        yield from _steps(order.operations, "  ")


def _steps(operations: Iterable[ops.Operation], indent: str) -> Iterator[str]:
    for operation in operations:
        cutoff_s = getattr(operation, "cutoff_s", None)
        cutoff = "" if cutoff_s is None else f", cut-off {format_seconds(cutoff_s)}"
        order, take = getattr(operation, "order", "together"), getattr(operation, "take", "oldest")
        how = swap_manner(order, getattr(operation, "asap", False), take)
        yield f"{indent}{operation.step:>3}  {_describe(operation)}{how}{cutoff}"
        if isinstance(operation, ops.Arm):
            yield from _steps(operation.operations, indent + "     ")


def _describe(op: ops.Operation) -> str:
    match op:
        case ops.Generate():
            words = f"generate on {op.link} with {op.partner}"
            words += f", alpha {op.alpha:.3g}" if op.alpha else ""
            words += f", {op.modes} modes" if op.modes > 1 else ""
            return words + (f", streaming into up to {op.qubits} qubits" if op.qubits else "")
        case ops.Purify():
            how = circuit_named(op.protocol, op.rotation)
            check = f", check {op.check}" if how.arity > 2 else ""
            return f"purify with {op.partner} by {how}: keep {op.keep}, sacrifice {op.sacrifice}{check}"
        case ops.Swap():
            return f"swap {op.left} and {op.right}, joining {op.left_partner} to {op.right_partner}"
        case ops.AwaitSwap():
            return f"hold {op.pair} until {op.swapper} has swapped it to {op.partner}"
        case ops.Arm():
            return f"arm from {op.hub} to {op.leaf}" + ("" if op.after is None else f", after {op.after}")
        case ops.Fuse():
            return f"fuse at {op.hub}, for {', '.join(op.leaves)}"
        case ops.Stabilise():
            return f"stabilise, passes: {op.passes}"
        case ops.Squeeze():
            return f"take a mode on {op.link} with {op.partner}, squeezing {op.squeezing:g}"
        case ops.Amplify():
            return f"amplify at {op.node}: {op.stages} × gain {op.gain:g}"
        case ops.Gaussify():
            return f"gaussify, rounds: {op.rounds}"
