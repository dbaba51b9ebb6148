"""What programs may rely on, as facts about named things. A later release may add facts, and drops none.

It uses only what it describes, so it runs under any release.
"""

import inspect
import json
import typing
import urllib.request
from importlib import import_module

import msgspec
import typer

import apcd
import apcd.protocol
from apcd import cli
from apcd.config import load_config
from apcd.protocol import operations
from apcd.tools.interop import schemas
from tests.helpers import run_apcd

_IMPORTED_BY_THE_MANUAL = (
    "apcd.config.load_config",
    "apcd.tools.demo.local_daemon.local_daemon",
)


def python():
    names = [f"{module.__name__}.{name}" for module in (apcd, apcd.protocol) for name in module.__all__]
    own = (name for name, value in vars(operations).items() if _is_ours(value) and name[0] != "_")
    names += [f"{operations.__name__}.{name}" for name in (*own, "Operation", "PairOperation")]
    for name in (*names, *_IMPORTED_BY_THE_MANUAL):
        module, _, last = name.rpartition(".")
        yield from _described(name, getattr(import_module(module), last))


def _is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("apcd")


def _described(name, value):
    if members := typing.get_args(value):
        yield name, [f"includes {member.__name__}" for member in members]
    elif not inspect.isclass(value):
        yield name, _signature(value)
    elif issubclass(value, Exception):
        yield name, [f"is {base.__name__}" for base in value.__mro__[1:-2]]
    else:
        members = {key: member for key, member in inspect.getmembers(value) if key[0] != "_"}
        protocols = [key for key in ("__enter__", "__aenter__", "__anext__") if hasattr(value, key)]
        yield name, [*_signature(value), *(f"has {key}" for key in (*members, *protocols))]
        for key, member in members.items():
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield f"{name}.{key}", _signature(member)


def _signature(function):
    facts, needed = ["is async" if inspect.iscoroutinefunction(function) else "is not async"], []
    for place, (name, one) in enumerate(inspect.signature(function).parameters.items()):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            facts.append(f"takes any {one.kind.description}")
            continue
        facts.append(f"takes {name}{_default(one.default)}")
        if one.kind != one.KEYWORD_ONLY:
            facts.append(f"{name} is at {place}")
        if one.default is one.empty:
            needed.append(name)
    return [*facts, f"needs ({', '.join(needed)})"]


def _default(value):
    return f" = {value!r}" if isinstance(value, bool | int | float | str) else ""


def commands():
    for name in typer.main.get_command(cli._build_app([])).commands:
        yield from _command(f"apcd {name}", typer.main.get_command(cli._build_app([name])).commands[name])


def _command(name, command):
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    options = [one for one in command.params if one not in arguments]
    facts = [f"takes argument {place}" for place in range(len(arguments))]
    facts += [flag for one in options for flag in (*one.opts, *one.secondary_opts)]
    facts += [f"reads {one.envvar}" for one in options if one.envvar]
    yield name, facts
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", subcommand)


def config_keys(file):
    """The keys of links, requests and the planner are the arguments of their public classes."""
    config = load_config(file)
    yield "Config", list(vars(config))
    client = typing.get_args(typing.get_type_hints(type(config.daemon))["client"])[0]
    tables = {
        "daemon": type(config.daemon),
        "daemon.client": client,
        "replan": type(config.replan),
        "replan.thresholds": type(config.replan.thresholds),
        "replan.smoothing_s": type(config.replan.smoothing_s),
    }
    for name, kind in tables.items():
        fields = msgspec.structs.fields(kind)
        needed = ", ".join(field.name for field in fields if field.required)
        yield f"[{name}]", [*(field.name for field in fields), f"needs ({needed})"]


def wire():
    """The daemon goes on sending every key that it sent, and asks for no key that it did not need."""
    for message in schemas.NAMES:
        for name, shape in schemas.schema(message)["$defs"].items():
            if shape["type"] != "object":
                continue
            facts = [f"may hold {key}" for key in shape["properties"]]
            if message not in ("telemetry", "request"):
                facts = [f"holds {key}" for key in shape["required"]]
            elif name != "Telemetry":  # It may name a node in place of a link.
                facts.append(f"needs ({', '.join(shape['required'])})")
            yield f"message {message} {shape['title']}", facts


def metrics(address):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics") as page:
        lines = page.read().decode().splitlines()
    series = {line.partition("=")[0].split()[0] for line in lines if line.startswith("apcd_")}
    yield "metrics", sorted(name + "}" * ("{" in name) for name in series)


def printed_json(config, trace):
    for words in (
        ("plan", config),
        ("simulate", config, "--pairs", 20),
        ("replay", config, trace),
        ("status", "--config", config),
    ):
        result = run_apcd(*words, "--json")
        assert result.stdout, result.stderr
        yield f"apcd {words[0]} --json", sorted(set(_keys(json.loads(result.stdout))))


def _keys(value, within=""):
    """Which steps a plan has is the planner's choice, and ``wire`` covers their keys."""
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, within)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{within}.{key}"
            if key not in ("steps", "switch"):
                yield from _keys(item, f"{within}.{key}")
