"""The config file."""

import io
import json
import math
import os
import reprlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apcd.core.engine.policy import ReplanPolicy
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.honours import check_options
from apcd.core.models.requests import AnyRequest
from apcd.core.network.checked import check_field
from apcd.core.network.link import LINK_KEYS, Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.resource import Resource
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.settings import DaemonSettings
from apcd.tables import build, check_keys, list_of_tables, located
from apcd.toml_text import parse_toml

CONFIG_VERSION = 1
MAX_FILE_BYTES = 64 << 20  # So that a wrong or endless file is refused before it fills the memory.

REQUEST_KINDS: dict[str, type[AnyRequest]] = {"path": PathRequest, "ghz": GHZRequest, "cv": CVRequest}

_TABLES = dict.fromkeys(
    ("version", "daemon", "planner", "replan", "defaults", "link", "node", "resource", *REQUEST_KINDS)
)
_RAW_PAIR_KEYS = {"f0", "bell"}


@dataclass(frozen=True)
class Config:
    network: Network
    requests: tuple[AnyRequest, ...]
    planner: PlannerOptions
    replan: ReplanPolicy
    daemon: DaemonSettings


def load_config(file: str | os.PathLike[str]) -> Config:
    """Read and check a config. Every ``InputError`` names the file, the table and the key."""
    document = read_document(file)
    with located(file):
        return build_config(document, Path(file).absolute().parent)


def read_document(file: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's tables, unchecked."""
    with located(file):
        return parse_toml(read_text(file))


def read_bytes(file: str | os.PathLike[str]) -> bytes:
    try:
        with Path(file).open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"is larger than {MAX_FILE_BYTES >> 20} MiB, which is the limit")
    return data


def read_text(file: str | os.PathLike[str]) -> str:
    return decoded(read_bytes(file))


def decoded(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8: save the file as UTF-8") from None


def build_config(document: dict[str, Any], folder: Path) -> Config:
    """Check a parsed config. Relative file names in it start from ``folder``."""
    check_keys(document, _TABLES)
    version = document.get("version", CONFIG_VERSION)
    if type(version) is not int:
        raise InputError(f"version must be a whole number without quotes, not {reprlib.repr(version)}")
    if version != CONFIG_VERSION:
        raise InputError(f"version is {version!r}, but this release reads version {CONFIG_VERSION}")
    with located("[daemon]"):
        daemon = build(DaemonSettings, document.get("daemon", {})).anchored(folder)
    with located("[planner]"):
        planner = build(PlannerOptions, document.get("planner", {}))
    with located("[replan]"):
        replan = build(ReplanPolicy, document.get("replan", {}))
    network = _build_network(document)
    with located("[planner]"):
        check_options(planner, network)
    return Config(network, _build_requests(document, network), planner, replan, daemon)


def _build_network(document: dict[str, Any]) -> Network:
    with located("[defaults]"):
        defaults = check_keys(document.get("defaults", {}), LINK_KEYS)
        for key, value in defaults.items():
            check_field(Link, key, value)
    hardware_defaults = {key: value for key, value in defaults.items() if key not in _RAW_PAIR_KEYS}
    links = []
    for label, table in list_of_tables(document.get("link", []), "link"):
        with located(label):
            own = check_keys(table, LINK_KEYS)
            inherited = hardware_defaults if _RAW_PAIR_KEYS & own.keys() else defaults
            links.append(build(Link, inherited | own))
    if not links:
        raise InputError("there is no [[link]] table: a config needs at least one")
    with located("[[link]]"):
        network = Network(links)
    resources = []
    for label, table in list_of_tables(document.get("resource", []), "resource"):
        with located(label):
            resources.append(build(Resource, table))
    with located("[[resource]]"):
        network = Network(links, resources=resources) if resources else network
    nodes = []
    for label, table in list_of_tables(document.get("node", []), "node"):
        with located(label):
            nodes.append(build(Node, table))
            network.check_node(nodes[-1].name)
    with located("[[node]]"):
        network = Network(network.links.values(), nodes) if nodes else network
    for link in network.links.values():  # Measured lifetimes may cross by noise, so only a config's must not.
        for name, node in zip(link.nodes, link.ends, strict=True):
            t1_s, t2_s = (getattr(node, key, None) or getattr(link, key) for key in ("t1_s", "t2_s"))
            if 2.0 * t1_s < t2_s < math.inf:
                found = f"link {link.name!r} has t2_s = {t2_s:g} and t1_s = {t1_s:g} at node {name!r}"
                raise InputError(f"t2_s can be at most twice t1_s, but {found}")
    return network


def _build_requests(document: dict[str, Any], network: Network) -> tuple[AnyRequest, ...]:
    requests: dict[str, AnyRequest] = {}
    for heading in REQUEST_KINDS:
        for label, table in list_of_tables(document.get(heading, []), heading):
            with located(label):
                add_request(requests, build_request(heading, table, network))
    return tuple(requests.values())


def add_request(requests: dict[str, AnyRequest], request: AnyRequest) -> None:
    if request.name in requests:
        raise InputError(f"name {request.name!r} is given to two requests")
    requests[request.name] = request


def build_request(heading: str, table: object, network: Network) -> AnyRequest:
    """The request that one ``[[path]]``, ``[[ghz]]`` or ``[[cv]]`` table describes."""
    if heading == "path" and isinstance(table, dict) and table.get("objective") == "secret_key":
        table = {"target_fidelity": 0.5} | table  # The key rate already prices fidelity.
    request: AnyRequest = build(REQUEST_KINDS[heading], table)
    request.check_against(network)
    return request
