"""The demo's moving parts: a daemon, a process for each node, and hardware that is not as described."""

import asyncio
import contextlib
import signal
import time
import tomllib
from collections.abc import Coroutine
from functools import partial
from importlib.resources import files
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from msgspec import structs
from rich.console import Console

from apcd.config import build_config
from apcd.core.network.link import Link
from apcd.core.network.topology import Network
from apcd.protocol import PlanSubscriber
from apcd.protocol.clients.control import AsyncControl
from apcd.protocol.wire import replies, requests
from apcd.tools.demo.lines import LineDisplay
from apcd.tools.demo.live import virtual_nodes
from apcd.tools.demo.local_daemon import local_daemon
from apcd.tools.demo.screen import ScreenDisplay
from apcd.tools.demo.state import DemoState
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.lab import Lab
from apcd.tools.testbed.remote import LabServer
from apcd.tools.view.server import serving

CONFIG_TEXT = files(__package__).joinpath("network.toml").read_text(encoding="utf-8")

_TRUE_F0 = {"alice-r1": 0.965, "r1-r2": 0.915, "r2-bob": 0.95, "alice-r3": 0.935, "r3-bob": 0.91}
_MISHAPS: list[tuple[float, float, str, dict[str, Any]]] = [
    (15, 30, "r1-r2", {"up": False}),
    (60, 90, "alice-r1", {"f0": 0.9}),
]
"""From when, until when, on which link and what. Nobody tells the daemon."""
_CUT = {"up": True, "loss_db": 90.0}  # Devices go on attempting over a cut fibre.
_CYCLE_S = 120  # Then they happen again.
_FRAME_S = 0.25  # The charts then hold ten seconds or more.
_PATIENCE_S = 30.0  # For the daemon's answer, while six processes start.
_REPORT_S = 0.5  # Livelier than the default. The daemon says what the nodes test.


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


def hardware_at(network: Network, seconds: float) -> dict[str, Link]:
    """Its pairs and gates are not as the config says. The nodes' software takes the time of a readout."""
    links = {
        name: structs.replace(link, f0=_TRUE_F0[name], p2=0.003, t_1q_s=0.0, t_2q_s=0.0, t_meas_s=0.0)
        for name, link in network.links.items()
    }
    for start, end, name, values in _MISHAPS:
        if start <= seconds % _CYCLE_S < end:
            links[name] = links[name].updated(values)
    return links


async def _run(display: LineDisplay | ScreenDisplay, seconds: float) -> None:
    config = build_config(tomllib.loads(CONFIG_TEXT), Path())
    hardware = hardware_at(config.network, 0.0)
    lab = Lab(Network(hardware.values()), asyncio.get_running_loop(), seed=0)
    async with contextlib.AsyncExitStack() as stack:
        daemon = await stack.enter_async_context(local_daemon(CONFIG_TEXT))
        plans = await stack.enter_async_context(PlanSubscriber(daemon.bus))
        state = DemoState(config, hardware, await anext(plans))
        control = stack.enter_context(contextlib.closing(AsyncControl(daemon.bus)))
        display.start(daemon, state, await stack.enter_async_context(serving(daemon.bus)))
        stack.callback(display.finish, state)
        server = LabServer(partial(VirtualDevice, lab))
        options = [f"--report-s={_REPORT_S}"]
        check_children = await stack.enter_async_context(virtual_nodes(daemon, server, lab.nodes, options))

        async def check_alive() -> None:
            while True:
                check_children()
                await asyncio.sleep(_FRAME_S)

        async def show(now: float) -> None:
            state.take_status(await control.call(requests.GetStatus(), replies.Status, _PATIENCE_S), now)
            display.show(state)

        async def play() -> None:
            while len(server.devices) < len(lab.nodes):
                await show(0.0)
                await asyncio.sleep(_FRAME_S)
            started = time.monotonic()
            for due in takewhile(lambda due: due < seconds + _FRAME_S, count(0.0, _FRAME_S)):
                await asyncio.sleep(started + min(due, seconds) - time.monotonic())
                for name, link in hardware_at(config.network, due).items():
                    if link != hardware[name]:
                        hardware[name] = link
                        lab.change(link if link.up else link.updated(_CUT))
                await show(min(due, seconds))

        await _until_one_ends(check_alive(), play(), _follow_plans(plans, state))


async def _until_one_ends(*work: Coroutine[Any, Any, None]) -> None:
    tasks = [asyncio.create_task(one) for one in work]
    try:
        await next(asyncio.as_completed(tasks))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _follow_plans(plans: PlanSubscriber, state: DemoState) -> None:
    async for update in plans:
        state.take_plan(update)
