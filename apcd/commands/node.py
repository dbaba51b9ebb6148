"""``apcd node``"""

import asyncio
import contextlib
import faulthandler
import inspect
import json
import os
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from apcd.commands.bus_options import with_bus
from apcd.commands.following import run_until_stopped, say
from apcd.errors import InputError, suggestion
from apcd.protocol import Bus, Device, DeviceError, Node, NodeSettings
from apcd.protocol.errors import ListenError
from apcd.protocol.node.server import serving
from apcd.terminal import printable

_DEFAULTS = NodeSettings()
_FROZEN_S = 10.0
"""How long the loop may stand still, beyond the time that a device's call may take."""


@with_bus
def command(
    bus: Bus,
    name: Annotated[str, typer.Argument(help="The node to run. An agent that it has is displaced.")],
    device: Annotated[
        str, typer.Option(metavar="MODULE:CLASS", help="The device class. It is called with the node's name.")
    ],
    option: Annotated[
        list[str] | None,
        typer.Option(
            "--option", "-o", metavar="KEY=VALUE", help="A further argument of the class, as JSON or as text."
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Where peers reach this node. * is any free port. Default: on its way to the daemon.",
        ),
    ] = None,
    socket: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where applications reach it. Default: where NodeClient looks."),
    ] = None,
    allow_insecure: Annotated[
        bool, typer.Option("--allow-insecure", help="Listen beyond loopback without keys.")
    ] = False,
    test_fraction: Annotated[
        float | None,
        typer.Option(
            help="The part of the delivered pairs to test, on paths that start here. Default: the daemon's."
        ),
    ] = None,
    link_test_fraction: Annotated[float | None, typer.Option(help="The same for their raw pairs.")] = None,
    report_s: Annotated[float, typer.Option(help="Seconds between reports.")] = _DEFAULTS.report_s,
    silence_s: Annotated[
        float, typer.Option(help="Let go of a peer that is silent this long.")
    ] = _DEFAULTS.silence_s,
    device_timeout_s: Annotated[
        float, typer.Option(help="A device call that takes longer has hung.")
    ] = _DEFAULTS.device_timeout_s,
    open_timeout_s: Annotated[
        float, typer.Option(help="The same for making the device, and for opening it.")
    ] = _DEFAULTS.open_timeout_s,
) -> None:
    """Run a node: execute its plans on a device, with its peers, and report what it measures."""
    try:
        settings = NodeSettings(
            test_fraction=test_fraction,
            link_test_fraction=link_test_fraction,
            report_s=report_s,
            silence_s=silence_s,
            device_timeout_s=device_timeout_s,
            open_timeout_s=open_timeout_s,
        )
    except ValueError as error:
        raise InputError(str(error)) from None

    async def run() -> None:
        watching = asyncio.create_task(_exit_if_frozen(open_timeout_s))
        try:
            await asyncio.sleep(0)  # So that it also watches the import.
            make = _maker(device, name, option or [])
            node = Node(name, make, bus, listen=listen, settings=settings, allow_insecure=allow_insecure)
            # Windows has neither Unix sockets in asyncio, nor their users and groups.
            async with node, serving(node, socket) if hasattr(os, "getuid") else contextlib.nullcontext():
                watching.cancel()
                watching = asyncio.create_task(_exit_if_frozen(device_timeout_s))
                say(f"node {name} listens on {node.address}")
                await node.wait()
        finally:
            watching.cancel()
            _exit_in(device_timeout_s)  # Python would wait for ever for a thread in which a driver hangs.

    try:
        run_until_stopped(run())
    except (DeviceError, ListenError) as error:
        # Not status 2, which tells systemd that a restart would not help.
        sys.exit(printable(f"apcd: {error}"))


def _exit_in(seconds: float) -> None:
    """With status 1 and each thread's stack. It works even if a driver keeps the interpreter's lock."""
    faulthandler.dump_traceback_later(min(seconds, threading.TIMEOUT_MAX / 2), exit=True)


async def _exit_if_frozen(call_s: float) -> None:
    while True:
        _exit_in(call_s + _FROZEN_S)
        await asyncio.sleep(_FROZEN_S / 10)


def _maker(spec: str, node: str, options: list[str]) -> Callable[[], Device]:
    """All that is wrong for good is refused here, before the node displaces another."""
    module_name, _, class_name = spec.partition(":")
    if not (module_name and class_name) or module_name.startswith("."):
        raise InputError(f"--device must be like my_lab:MyDevice, not {spec!r}")
    sys.path.append("")  # As `python -m` does, but last, so that it shadows nothing.
    try:
        module = import_module(module_name)
    except ImportError as error:
        raise InputError(f"--device: {error}; is it in this folder, or installed?") from None
    except OSError as error:
        raise DeviceError(f"importing {module_name} raised {type(error).__name__}: {error}") from error
    if not callable(kind := getattr(module, class_name, None)):
        raise InputError(f"--device: {module_name} has no {class_name}{suggestion(class_name, dir(module))}")
    if missing := sorted(getattr(kind, "__abstractmethods__", ())):
        raise InputError(f"--device: {class_name} lacks the methods {', '.join(missing)}")
    arguments = dict(map(_option, options))
    try:
        inspect.signature(kind).bind(node, **arguments)
    except TypeError as error:
        raise InputError(
            f"--device: {class_name} is called with the node's name and each --option: {error}"
        ) from None
    wrong_kind = InputError(f"--device: {class_name} must be a subclass of apcd.protocol.Device")
    if isinstance(kind, type) and not issubclass(kind, Device):
        raise wrong_kind

    def make() -> Device:
        try:
            device = kind(node, **arguments)
        except Exception as error:
            raise DeviceError(f"{class_name}() raised {type(error).__name__}: {error}") from error
        if not isinstance(device, Device):
            raise wrong_kind
        return device

    return make


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise InputError(f"--option must be like KEY=VALUE, not {text!r}")
    try:
        return key, json.loads(value)
    except (ValueError, RecursionError):
        return key, value
