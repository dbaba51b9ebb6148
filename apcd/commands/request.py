"""``apcd request``"""

import asyncio
import math
import secrets
import zlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec import Struct

from apcd.commands.following import JsonLines, run_until_stopped, say, say_json
from apcd.protocol import NodeClient
from apcd.protocol.clients.node import Job
from apcd.protocol.runtime.device import AXES
from apcd.protocol.sockets.applications import answering
from apcd.terminal import format_seconds

_PURPOSE = "apcd request"


class _Row(Struct):
    node: str
    pair: str
    fidelity: float | None
    age_s: float
    basis: str
    outcome: int


class _Summary(Struct):
    job: str
    outcome: str | None
    shared: int
    measured_fidelity: float | None = None
    error: float | None = None


def command(
    node: Annotated[str, typer.Argument(help="A node that runs on this machine.")],
    partner: Annotated[str, typer.Argument(help="The node at the other end.")],
    pairs: Annotated[int, typer.Option(help="How many.")] = 1,
    fidelity: Annotated[float, typer.Option(help="A floor on each pair's expected fidelity.")] = 0.5,
    within_s: Annotated[float, typer.Option(help="The time for all of them.")] = 60,
    together: Annotated[bool, typer.Option("--together", help="Hold all the pairs at once.")] = False,
    priority: Annotated[int, typer.Option(help="From 0 to 9. A higher one goes first.")] = 0,
    purpose: Annotated[
        str | None, typer.Option(help="Leave the other end to the program that accepts this purpose.")
    ] = None,
    accept: Annotated[bool, typer.Option("--accept", help="Serve the job that PARTNER asks for.")] = False,
    socket: Annotated[Path | None, typer.Option(metavar="FILE", help="The node's own --socket.")] = None,
    as_json: JsonLines = False,
) -> None:
    """Ask for a job, and measure its pairs. If both nodes run on this machine, play both ends."""
    plays_both = not accept and purpose is None and partner != node and answering(partner) is not None
    if purpose is None:
        purpose = f"{_PURPOSE} {secrets.token_hex(4)}" if plays_both else _PURPOSE
    rows: list[_Row] = []

    async def measure(client: NodeClient, opening: Callable[[NodeClient], Awaitable[Job]]) -> Job:
        async with client:
            async for pair in (job := await opening(client)):
                # By the name, so that the two ends choose alike.
                basis = pair.basis or AXES[zlib.crc32(pair.name.encode()) % 3]
                claim = (pair.fidelity, pair.age_s)
                rows.append(_Row(client.name, pair.name, *claim, basis, await pair.measure(basis)))
                say_json(rows[-1]) if as_json else say(_line(rows[-1]))
            return job

    def ask(client: NodeClient) -> Awaitable[Job]:
        limits: dict[str, Any] = {"fidelity": fidelity, "within_s": within_s}
        return client.request(
            partner, pairs=pairs, together=together, priority=priority, purpose=purpose, **limits
        )

    def serve(client: NodeClient) -> Awaitable[Job]:
        return client.accept(purpose=purpose, partner=partner if accept else node)

    async def run() -> None:
        ends = [measure(NodeClient(node, socket=socket), serve if accept else ask)]
        if plays_both:
            ends.append(measure(NodeClient(partner), serve))
        job, *_ = await asyncio.gather(*ends)
        summary = _Summary(job.name, job.outcome, len(job.shared), *_measured(rows))
        say_json(summary) if as_json else say(_last_line(summary))

    run_until_stopped(run())


def _measured(rows: list[_Row]) -> tuple[float, float] | tuple[()]:
    """The fidelity and its standard error, if both ends have measured along each axis."""
    first: dict[tuple[str, str], int] = {}
    right: dict[str, list[bool]] = {"x": [], "y": [], "z": []}
    for row in rows:
        if (key := (row.pair, row.basis)) in first:
            right[row.basis].append((first[key] == row.outcome) != (row.basis == "y"))
        first[key] = row.outcome
    if not all(right.values()):
        return ()
    counts = [(sum(one), len(one)) for one in right.values()]
    # Of each axis's posterior, so that a few pairs that all agree claim no certainty.
    variance = sum((k + 1) * (n - k + 1) / ((n + 2) ** 2 * (n + 3)) for k, n in counts)
    return (sum(k / n for k, n in counts) - 1) / 2, math.sqrt(variance) / 2


def _line(row: _Row) -> str:
    expected = "unknown" if row.fidelity is None else f"{row.fidelity:.4f}"
    age = format_seconds(row.age_s)
    return f"{row.node}  {row.pair}  expected fidelity {expected}  age {age}  {row.basis}: {row.outcome}"


def _last_line(summary: _Summary) -> str:
    line = f"job {summary.job}: {summary.outcome}, with {summary.shared} at both ends"
    if summary.error is not None:
        line += f"; measured fidelity {summary.measured_fidelity:.3f} ± {summary.error:.3f}, readout included"
    return line
