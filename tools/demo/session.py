"""The demo's moving parts: a daemon, a source of synthetic telemetry, and an agent for each node."""

import asyncio
import contextlib
import signal
import time
import tomllib
from collections.abc import Coroutine
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any, Protocol

from apcd.config import build_config
from apcd.protocol import Agent, Instruction, PlanSubscriber, TelemetryPublisher
from apcd.tools.demo.local_daemon import LocalDaemon, local_daemon
from apcd.tools.demo.state import DemoState
from apcd.tools.traces.synthetic import Scenario, generate

CONFIG_TEXT = files(__package__).joinpath("network.toml").read_text(encoding="utf-8")

# A day passes in 24 s. The seed is one that shows drift, an outage and a new route early.
SCENARIO = Scenario(
    seed=843,
    duration_s=None,
    interval_s=0.1,
    day_s=24,
    daily=0.4,
    drift=0.12,
    drift_time_s=10,
    steps_per_day=1,
    outages_per_day=0.25,
    outage_s=3,
    noise=0.001,
)


class Display(Protocol):
    def start(self, daemon: LocalDaemon, state: DemoState) -> None: ...

    def show(self, state: DemoState) -> None: ...

    def finish(self, state: DemoState) -> None: ...


async def run_demo(display: Display, seconds: float) -> None:
    """Run for ``seconds`` from when all is ready, or until a signal, and leave nothing behind."""
    demo = asyncio.create_task(_run(display, seconds))

    def stop() -> None:
        if not demo.cancelling():  # A second Ctrl-C must not cut the tidying short.
            demo.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    with contextlib.suppress(asyncio.CancelledError):
        await demo


async def _run(display: Display, seconds: float) -> None:
    config = build_config(tomllib.loads(CONFIG_TEXT), Path())
    async with contextlib.AsyncExitStack() as stack:
        daemon = await stack.enter_async_context(local_daemon(CONFIG_TEXT))
        plans = await stack.enter_async_context(PlanSubscriber(daemon.bus))
        state = DemoState(config, await anext(plans))
        agents = [await stack.enter_async_context(Agent(node, daemon.bus)) for node in state.running]
        publisher = stack.enter_context(TelemetryPublisher(daemon.bus))
        display.start(daemon, state)
        stack.callback(display.finish, state)
        await _until_one_ends(
            _drift(daemon, publisher, state, display, seconds),
            _follow_plans(plans, state),
            *(_act_as_node(agent, state) for agent in agents),
        )


async def _until_one_ends(*work: Coroutine[Any, Any, None]) -> None:
    tasks = [asyncio.create_task(one) for one in work]
    try:
        await next(asyncio.as_completed(tasks))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _drift(
    daemon: LocalDaemon, publisher: TelemetryPublisher, state: DemoState, display: Display, seconds: float
) -> None:
    started = time.monotonic()
    for due, samples in groupby(generate(state.measured.values(), SCENARIO, start=0), lambda one: one.ts):
        await asyncio.sleep(started + min(due, seconds) - time.monotonic())
        daemon.check_alive()
        state.seconds = min(due, seconds)
        state.score(SCENARIO.interval_s)
        display.show(state)
        if due >= seconds:
            return
        for sample in samples:
            state.take_sample(sample)
            publisher.send(sample.link, **sample.values)


async def _follow_plans(plans: PlanSubscriber, state: DemoState) -> None:
    async for update in plans:
        state.take_plan(update)


async def _act_as_node(agent: Agent, state: DemoState) -> None:
    async for order in agent:
        state.running[agent.node] = order.version if isinstance(order, Instruction) else None
