"""The options by which every client command finds its daemon."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from apcd.protocol.errors import BusError
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.sockets.local import PORTS
from apcd.protocol.wire import keys
from apcd.settings import DaemonSettings

_WILDCARD = re.compile(r"(?<=^tcp://)(\*|0\.0\.0\.0|\[::\]|lo)(?=:)")


def _option(text: str, *names: str, envvar: str | None = None, metavar: str = "ADDRESS") -> Any:
    return typer.Option(*names, help=text, envvar=envvar, metavar=metavar, rich_help_panel="Daemon")


def find_bus(
    config: Annotated[
        Path | None,
        _option(
            "Take the addresses from this config.", "--config", "-c", envvar="APCD_CONFIG", metavar="FILE"
        ),
    ] = None,
    host: Annotated[
        str | None, _option("Reach the daemon on this host, by TCP.", "--host", metavar="NAME")
    ] = None,
    telemetry: Annotated[str | None, _option("The telemetry socket.")] = None,
    plans: Annotated[str | None, _option("The plans socket.")] = None,
    control: Annotated[str | None, _option("The control socket.")] = None,
    key: Annotated[
        Path | None, _option("This client's .key_secret file.", envvar="APCD_KEY", metavar="FILE")
    ] = None,
    server_key: Annotated[
        str | None,
        _option("The daemon's public key, or its .key file.", envvar="APCD_SERVER_KEY", metavar="FILE"),
    ] = None,
) -> Bus:
    """The addresses given, else those of the config, else those of the daemon on this machine."""
    settings = _read_settings(config) if config else DaemonSettings()
    if settings.key and not key:
        raise BusError(f"the daemon of {config} admits only listed keys: give yours with --key")
    if key and not server_key and settings.key:
        beside = Path(settings.key).with_suffix(".key")
        server_key = keys.public_key(beside if beside.exists() else Path(settings.key)).decode()
    if bool(key) != bool(server_key):
        raise BusError(
            "--key and --server-key go together: this client's secret key, the daemon's public key"
        )
    return Bus(
        telemetry=telemetry or _reachable(settings, "telemetry", host),
        plans=plans or _reachable(settings, "plans", host),
        control=control or _reachable(settings, "control", host),
        key=key,
        server_key=server_key,
    )


def with_bus(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's ``bus`` parameter by the options of ``find_bus``.

    An option is left out if the command has a parameter of that name, whose value is then used.
    """
    own = {name: one for name, one in inspect.signature(command).parameters.items() if name != "bus"}
    options = inspect.signature(find_bus).parameters

    @functools.wraps(command)
    def run(**given: Any) -> None:
        bus = find_bus(**{name: given[name] for name in options})
        command(bus=bus, **{name: given[name] for name in own})

    merged = [*own.values(), *(one for name, one in options.items() if name not in own)]
    parameters = [one.replace(kind=inspect.Parameter.KEYWORD_ONLY) for one in merged]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def _read_settings(config: Path) -> DaemonSettings:
    from apcd.config import read_document
    from apcd.tables import build, located

    table = read_document(config).get("daemon", {})
    with located(config), located("[daemon]"):
        return build(DaemonSettings, table).anchored(config.absolute().parent)


def _reachable(settings: DaemonSettings, name: str, host: str | None) -> str:
    address = settings.addresses.get(name, f"tcp://*:{PORTS[name]}" if host else "")
    if host and address.startswith("tcp://"):
        bracketed = f"[{host}]" if ":" in host and "[" not in host else host
        return f"tcp://{bracketed}:{address.rpartition(':')[2]}"
    return _WILDCARD.sub("127.0.0.1", address)
