"""The limits on what a daemon plans."""

from pathlib import Path

from apcd.config import Config, load_config
from apcd.core.models.requests import AnyRequest
from apcd.core.network.request import PathRequest
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.settings import DaemonSettings
from apcd.tables import located


def load_within_limits(file: Path) -> Config:
    """A config that a daemon would take."""
    config = load_config(file)
    with located(file):
        _check(config.daemon, "max_links", len(config.network.links), "the number of links")
        check_request_count(config.daemon, len(config.requests))
        for request in config.requests:
            check_path_length(config.daemon, config.network, request)
    return config


def check_request_count(settings: DaemonSettings, count: int) -> None:
    _check(settings, "max_paths", count, "the number of requests")


def check_path_length(settings: DaemonSettings, network: Network, request: AnyRequest) -> None:
    if isinstance(request, PathRequest) and len(network.links) > settings.max_path_links:
        length = len(request.nodes) - 1 if request.nodes else _fewest_links(network, request)
        _check(settings, "max_path_links", length, f"the length of path {request.name!r}")


def _check(settings: DaemonSettings, key: str, count: int, what: str) -> None:
    if count > getattr(settings, key):
        raise InputError(f"[daemon] {key} is {getattr(settings, key)}, but {what} would be {count}")


def _fewest_links(network: Network, request: PathRequest) -> int:
    reached = rim = {request.source or ""}
    length = 0
    while rim and request.destination not in rim:
        rim = {neighbour for node in rim for neighbour in network.neighbours[node]} - reached
        reached |= rim
        length += 1
    return length
