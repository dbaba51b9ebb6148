"""Node agents whose hardware is simulated by SeQUeNCe."""

import asyncio
import contextlib
import random
import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.errors import InputError, suggestion
from apcd.protocol import Agent, Bus, Instruction
from apcd.protocol.plans.program import Program
from apcd.protocol.plans.steps import Step
from apcd.tools.interop.sequence_agent.execution import Delivered, Interrupted, execute, objection


class SequenceAgent:
    """Registers an agent for every node of ``links``, and runs what they are told in one simulation.

    ``links`` are the true values of the simulated hardware, which the daemon knows only through telemetry.
    A path runs only while all its nodes hold the same version of its plan.
    """

    def __init__(
        self,
        links: Iterable[Link],
        bus: Bus | None = None,
        options: PlannerOptions | None = None,
        *,
        seed: int | None = 0,
    ) -> None:
        self._network = Network(links)
        self._links = dict(self._network.links)
        self._options = options
        self._seeds = random.Random(seed)
        self._agents = [
            Agent(node, bus, check=self._check, can_run=("alpha", "epl", "order"), wants_program=True)
            for node in self._network.neighbours
        ]
        self._parts: defaultdict[str, dict[str, Instruction]] = defaultdict(dict)
        self._orders = asyncio.Condition()
        self._simulator = asyncio.Lock()
        self._at_work: tuple[str, threading.Event] | None = None
        self._followers: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            for agent in self._agents:
                await stack.enter_async_context(agent)
            self._followers = [asyncio.create_task(self._follow(agent)) for agent in self._agents]
            self._exit = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        for follower in self._followers:
            follower.cancel()
        await asyncio.gather(*self._followers, return_exceptions=True)
        await self._exit.aclose()  # No simulation outlives `deliver`, so the nodes may always leave.

    @property
    def links(self) -> Mapping[str, Link]:
        """The simulated hardware's present values, by link."""
        return MappingProxyType(self._links)

    def update(self, link: str, /, **values: Any) -> None:
        """Change the simulated hardware from the next ``deliver`` on. This sends no telemetry."""
        self._links[link] = self._links[self._network.link(link).name].updated(values)

    async def deliver(
        self, path: str, pairs: int = 100, *, min_version: int = 0, timeout_s: float = 30.0
    ) -> tuple[int, Delivered]:
        """The ``steps_version`` in force, and what it delivers. A switch in mid-run starts the count again.

        ``timeout_s`` bounds each wait for the path's nodes to hold a plan of ``min_version`` or later.
        """
        while True:
            await self._await_plan(path, min_version, timeout_s)
            async with self._simulator:
                if plan := self._plan(path, min_version):
                    version, route, steps = plan
                    with contextlib.suppress(Interrupted):
                        return version, await self._simulate(path, route, steps, pairs)

    def _check(self, instruction: Instruction) -> str | None:
        if instruction.kind != "path":
            return f"the SeQUeNCe agent makes only Bell pairs, and this is a {instruction.kind.upper()} plan"
        try:
            return objection(*self._steps(instruction.program)) if instruction.program else None
        except InputError as error:
            return f"the plan does not suit the simulation: {error}"

    def _steps(self, program: Program) -> tuple[Route, tuple[Step, ...]]:
        (chain,) = program.chains
        return self._network.route(chain.nodes).with_values(self._links), chain.steps

    async def _follow(self, agent: Agent) -> None:
        async for order in agent:
            if isinstance(order, Instruction):
                self._parts[order.path][agent.node] = order
            else:
                del self._parts[order.path][agent.node]
                await self._interrupt(order.path)
            async with self._orders:
                self._orders.notify_all()

    async def _interrupt(self, path: str) -> None:
        if self._at_work is not None and self._at_work[0] == path:
            self._at_work[1].set()
            async with self._simulator:
                pass

    def _plan(self, path: str, min_version: int) -> tuple[int, Route, tuple[Step, ...]] | None:
        parts = self._parts.get(path, {})
        part = next(iter(parts.values()), None)
        if not (part and part.program and part.version >= min_version):
            return None
        is_held = all(node in parts and parts[node].version == part.version for node in part.program.nodes)
        return (part.version, *self._steps(part.program)) if is_held else None

    async def _await_plan(self, path: str, min_version: int, timeout_s: float) -> None:
        try:
            async with asyncio.timeout(timeout_s), self._orders:
                await self._orders.wait_for(lambda: self._plan(path, min_version))
        except TimeoutError:
            for follower in self._followers:
                if follower.done():
                    follower.result()
            cause = "`apcd status` says whether it is infeasible or was refused"
            if not any(agent.connected for agent in self._agents):
                cause = "the daemon does not answer"
            hint = "" if path in self._parts else suggestion(path, self._parts)
            raise TimeoutError(f"no plan to run for {path!r} within {timeout_s:g} s: {cause}{hint}") from None

    async def _simulate(self, path: str, route: Route, steps: tuple[Step, ...], pairs: int) -> Delivered:
        """In a thread, so that the agents go on answering the daemon."""
        stop, seed = threading.Event(), self._seeds.getrandbits(64)
        self._at_work = (path, stop)
        try:
            return await asyncio.to_thread(
                execute, route, steps, self._options, pairs=pairs, seed=seed, stop=stop
            )
        finally:
            stop.set()  # If the caller was cancelled, the thread is still running.
            self._at_work = None
