"""Where the daemon listens, whom it admits, and what it keeps."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, structs

from apcd.core.network.checked import Checked, Name
from apcd.errors import InputError
from apcd.protocol.sockets.local import PORTS

_Interval = Annotated[float, Meta(ge=0.01, le=86_400)]
_File = Annotated[str, Meta(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
_HOST_PORT = re.compile(r"(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(?P<port>[0-9]{1,5})", re.ASCII)
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


class Client(Checked, frozen=True, kw_only=True):
    """One ``[[daemon.client]]``: a public key and its roles. Every listed key may read."""

    name: Name
    key: str
    links: tuple[Name, ...] | Literal["all"] = ()
    nodes: tuple[Name, ...] | Literal["all"] = ()
    admin: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _Z85_KEY.fullmatch(self.key):
            raise InputError("key must be a public key of 40 characters, as `apcd keygen` prints it")


class DaemonSettings(Checked, frozen=True, kw_only=True):
    """The ``[daemon]`` table."""

    telemetry: str | None = None
    plans: str | None = None
    control: str | None = None
    metrics: str | None = None
    state_dir: _File | None = None
    history_length: Annotated[int, Meta(ge=1, le=10_000_000)] = 10_000

    heartbeat_s: _Interval = 1.0
    lifetime_s: _Interval = 5.0
    ack_timeout_s: _Interval = 2.0

    record: _File | None = None
    record_max_mb: Annotated[float, Meta(ge=0.001, le=1e6)] = 100.0
    record_keep: Annotated[int, Meta(ge=1, le=10_000)] | None = None

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    key: _File | None = None
    client: tuple[Client, ...] = ()
    allow_insecure: bool = False

    max_links: Annotated[int, Meta(ge=1, le=10_000_000)] = 100_000
    max_paths: Annotated[int, Meta(ge=1, le=1_000_000)] = 10_000
    max_path_links: Annotated[int, Meta(ge=1, le=100_000)] = 10_000
    max_requests_per_s: Annotated[float, Meta(ge=1, le=1e9)] = 2000.0
    max_samples_per_s: Annotated[float, Meta(ge=1, le=1e9)] = 1e6

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_addresses()
        if self.lifetime_s < 2 * self.heartbeat_s:
            raise InputError(
                f"lifetime_s must be at least twice heartbeat_s, so {2 * self.heartbeat_s:g} or more"
            )
        if self.client and self.key is None:
            raise InputError("key is missing: [[daemon.client]] needs the daemon's own .key_secret file")
        if self.key is not None and not self.client:
            raise InputError("key is set, but no [[daemon.client]] lists a key that may connect")
        if len({client.key for client in self.client}) < len(self.client):
            raise InputError("client lists one key twice: give each key one table")

    @property
    def addresses(self) -> dict[str, str]:
        """Those that the config gives, by socket."""
        return {name: address for name in PORTS if (address := getattr(self, name)) is not None}

    def _check_addresses(self) -> None:
        addresses = self.addresses
        if len(set(addresses.values())) < len(addresses):
            raise InputError("telemetry, plans and control must be three different addresses")
        for name, address in addresses.items():
            if address.startswith("ipc://") and address != "ipc://" and address.isprintable():
                continue
            if not address.startswith("tcp://") or not split_host(address.removeprefix("tcp://")):
                raise InputError(f"{name} must be like tcp://127.0.0.1:5570 or ipc://FILE, not {address!r}")
            if self.key is None:
                self._check_exposure(name, address.removeprefix("tcp://"), "set key and [[daemon.client]]")
        if self.metrics is not None:
            if not split_host(self.metrics):
                raise InputError(f"metrics must be like 127.0.0.1:9570, not {self.metrics!r}")
            self._check_exposure("metrics", self.metrics, "keep it on 127.0.0.1")

    def _check_exposure(self, name: str, host_port: str, remedy: str) -> None:
        host, _ = split_host(host_port) or ("", 0)
        if not self.allow_insecure and not _is_loopback(host):
            raise InputError(
                f"{name} listens beyond loopback on {host}, open to anyone who can reach it: "
                f"{remedy}, or set allow_insecure = true"
            )

    def anchored(self, folder: Path) -> "DaemonSettings":
        """With file paths resolved from the config's folder."""
        files = {name: getattr(self, name) for name in ("state_dir", "record", "key")}
        changes = {name: str(folder / Path(file).expanduser()) for name, file in files.items() if file}
        for name, address in self.addresses.items():
            scheme, _, file = address.partition("://")
            if scheme == "ipc" and not file.startswith("@"):
                changes[name] = f"ipc://{folder / file}"
        return structs.replace(self, **changes)

    @property
    def state_folder(self) -> Path:
        """``state_dir``, else systemd's state directory, else the user's."""
        if folder := self.state_dir or os.environ.get("STATE_DIRECTORY", "").split(":")[0]:
            return Path(folder)
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "apcd"


def split_host(host_port: str) -> tuple[str, int] | None:
    """The host and the port of ``HOST:PORT``, or None if it is not of that form."""
    match = _HOST_PORT.fullmatch(host_port)
    if match and 0 < int(match["port"]) < 65_536:
        return match["host"].strip("[]"), int(match["port"])
    return None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in {"localhost", "lo"}
