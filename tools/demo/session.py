"""The demo's moving parts: a daemon, a process for each node, and virtual hardware that drifts."""

import asyncio
import contextlib
import signal
import time
import tomllib
from collections.abc import Callable, Coroutine
from functools import partial
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

import zmq
import zmq.asyncio
from msgspec import structs
from rich.console import Console

from apcd.config import build_config
from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.protocol import PlanSubscriber, TelemetryPublisher
from apcd.protocol.clients.control import async_socket, receive
from apcd.protocol.wire.framing import DELIVERED_PREFIX, decode_delivered
from apcd.tools.demo.children import Child, stop
from apcd.tools.demo.lines import LineDisplay
from apcd.tools.demo.local_daemon import LocalDaemon, local_daemon
from apcd.tools.demo.screen import ScreenDisplay
from apcd.tools.demo.state import DemoState
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.remote import LabServer, RemoteDevice
from apcd.tools.traces.synthetic import Scenario, generate
from apcd.tools.view.server import serving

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

# No application takes the pairs, so all are tested. The links' fidelity comes from a monitor instead.
_NODE_OPTIONS = ("--test-fraction=1", "--link-test-fraction=0", "--report-s=0.5")


async def run_demo(output: Console, seconds: float) -> None:
    """Run for ``seconds`` from when all is ready, or until a signal, and leave nothing behind."""
    is_live = output.is_terminal and not output.is_dumb_terminal
    demo = asyncio.create_task(_run(ScreenDisplay(output) if is_live else LineDisplay(output), seconds))

    def interrupt() -> None:
        if not demo.cancelling():  # A second Ctrl-C must not cut the tidying short.
            demo.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, interrupt)
    with contextlib.suppress(asyncio.CancelledError):
        await demo


def _as_built(link: Link) -> Link:
    """Its gates are worse than the config says, and nothing but the delivered pairs shows it."""
    return structs.replace(link, p2=0.008, t_1q_s=0.0, t_2q_s=0.0, t_meas_s=0.0)


async def _run(display: LineDisplay | ScreenDisplay, seconds: float) -> None:
    config = build_config(tomllib.loads(CONFIG_TEXT), Path())
    hardware = Network(map(_as_built, config.network.links.values()))
    lab = Lab(hardware, asyncio.get_running_loop(), SCENARIO.seed)
    async with contextlib.AsyncExitStack() as stack:
        daemon = await stack.enter_async_context(local_daemon(CONFIG_TEXT))
        plans = await stack.enter_async_context(PlanSubscriber(daemon.bus))
        state = DemoState(config, await anext(plans))
        publisher = stack.enter_context(TelemetryPublisher(daemon.bus))
        reports = stack.enter_context(async_socket(zmq.SUB))
        reports.subscribe(b"")
        reports.bind(f"ipc://{daemon.config.with_name('reports')}")
        display.start(daemon, state, await stack.enter_async_context(serving(daemon.bus)))
        stack.callback(display.finish, state)
        server = LabServer(partial(VirtualDevice, lab))
        stack.callback(asyncio.create_task(server.serve()).cancel)
        nodes: dict[str, Child] = {}
        # In a thread, because the nodes close their devices through this loop.
        stack.push_async_callback(asyncio.to_thread, stop, nodes.values())
        options = (
            *(f"--config={daemon.config}", f"--telemetry={reports.get_string(zmq.LAST_ENDPOINT)}"),
            *(f"--device={RemoteDevice.__module__}:RemoteDevice", f"--option=port={server.port}"),
        )
        for node in lab.nodes:
            log = daemon.config.with_name(f"{node}.log")
            nodes[node] = Child(f"node {node}", ["node", node, *options, *_NODE_OPTIONS], log)

        def show() -> None:
            for child in (daemon.process, *nodes.values()):
                child.check_alive()
            display.show(state)

        while len(server.devices) < len(nodes):
            show()
            await asyncio.sleep(SCENARIO.interval_s)
        await _until_one_ends(
            _drift(hardware, lab, publisher, state, show, seconds),
            _follow_plans(plans, state),
            _pass_on_reports(reports, daemon, state),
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
    hardware: Network,
    lab: Lab,
    publisher: TelemetryPublisher,
    state: DemoState,
    show: Callable[[], None],
    seconds: float,
) -> None:
    started = time.monotonic()
    for due, samples in groupby(generate(hardware.links.values(), SCENARIO, start=0), lambda one: one.ts):
        await asyncio.sleep(started + min(due, seconds) - time.monotonic())
        state.tick(min(due, seconds))
        show()
        if due >= seconds:
            return
        for sample in samples:
            lab.change(hardware.links[sample.link].updated(sample.truth or sample.values))
            state.take_sample(sample)
            # The nodes measure the loss, by their attempts and heralds.
            publisher.send(
                sample.link, **{key: sample.values[key] for key in sample.values.keys() - {"loss_db"}}
            )


async def _follow_plans(plans: PlanSubscriber, state: DemoState) -> None:
    async for update in plans:
        state.take_plan(update)


async def _pass_on_reports(reports: zmq.asyncio.Socket, daemon: LocalDaemon, state: DemoState) -> None:
    """The nodes report through the demo, which so sees each count."""
    with daemon.bus.connect(async_socket(zmq.PUB), daemon.bus.telemetry) as onward:
        while True:
            if frames := await receive(reports, 60):
                await onward.send_multipart(frames)
                if frames[0].startswith(DELIVERED_PREFIX):
                    state.take_report(decode_delivered(frames))
