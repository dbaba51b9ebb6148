"""JSON Schemas of the wire messages, generated from the types that encode and decode them."""

from collections.abc import Iterator
from typing import Any

import msgspec

from apcd.protocol.plans.cv import CVPlan
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.plan import Alternative, Plan
from apcd.protocol.runtime.messages import PeerMessage
from apcd.protocol.wire import applications, jobs, messages, replies, requests, timeline

Schema = dict[str, Any]

_TO_DAEMON: dict[str, Any] = {
    "telemetry": messages.Telemetry,
    "delivered": messages.Delivered,
    "request": requests.Request,
}
_FROM_DAEMON: dict[str, Any] = {
    "plan": messages.PlanUpdate,
    "node": messages.Instruction,
    "switch": messages.Switch,
    "heartbeat": messages.Heartbeat,
    "sample": messages.SampleEcho,
    "reply": replies.Reply,
    "reply-error": replies.Failure,
    "reply-snapshot": replies.Snapshot,
    "reply-join": replies.NodeSnapshot,
    "reply-ack": replies.Lease,
    "reply-peers": replies.Peers,
    "jobs": jobs.JobOrders,
    "reply-status": replies.Status,
    "reply-history": replies.History,
    "reply-timeline": timeline.Timeline,
    "reply-learnt": replies.Learnt,
    "reply-frontier": replies.Frontier,
    "reply-pause": replies.Paused,
    "answer": applications.Answer,  # A node sends this one, by the same rules.
}
_KINDS = _TO_DAEMON | _FROM_DAEMON | {"peer": PeerMessage, "call": applications.Call}
NAMES = tuple(_KINDS)

# The protocol package cannot import the planner's types, so it carries these fields as plain maps.
_PLANNER_FIELDS: dict[tuple[str, str], Any] = {
    ("PlanUpdate", "plan"): Plan | GHZPlan | CVPlan | None,
    ("Frontier", "points"): tuple[Alternative, ...],
}


def schema(name: str) -> Schema:
    """A self-contained schema of one of ``NAMES``."""
    kind = _KINDS[name]
    owners = msgspec.json.schema_components([kind])[1]
    fields = {place: field for place, field in _PLANNER_FIELDS.items() if place[0] in owners}
    (root, *shapes), definitions = msgspec.json.schema_components([kind, *fields.values()])
    for (owner, key), shape in zip(fields, shapes, strict=True):
        definitions[owner]["properties"][key] = shape
    structs = {
        each.__name__: each for each in _structs(msgspec.inspect.multi_type_info([kind, *fields.values()]))
    }
    for definition in definitions.values():
        if name in _FROM_DAEMON:
            _as_sent(definition, structs[definition["title"]])
        elif "v" in definition.get("properties", ()):  # A record that is sent as a list has none.
            definition["required"] = list(dict.fromkeys(["v", *definition["required"]]))
    if name == "telemetry":
        definitions["Telemetry"]["oneOf"] = [{"required": [key]} for key in ("link", "node")]
        for key in ("link", "node"):
            del definitions["Telemetry"]["properties"][key]["default"]
    dialect = "https://json-schema.org/draft/2020-12/schema"
    title = f"apcd wire version {messages.WIRE_VERSION}: {name}"
    return {"$schema": dialect, "title": title, **root, "$defs": definitions}


def schema_text(name: str) -> bytes:
    return msgspec.json.format(msgspec.json.encode(schema(name)), indent=2) + b"\n"


def _structs(info: object) -> Iterator[type[msgspec.Struct]]:
    if isinstance(info, msgspec.inspect.StructType):
        yield info.cls
    parts = msgspec.structs.astuple(info) if isinstance(info, msgspec.Struct) else info
    for part in parts if isinstance(parts, tuple) else ():
        yield from _structs(part)


def _as_sent(definition: Schema, owner: type[msgspec.Struct]) -> None:
    """The daemon writes every key, but for unset ones and omitted defaults. A later one may write more."""
    fields = definition["properties"]
    if not owner.__struct_config__.omit_defaults:
        for field in fields.values():
            field.pop("default", None)
    unset = {each.encode_name for each in msgspec.structs.fields(owner) if each.default is msgspec.UNSET}
    definition["required"] = [key for key in fields if "default" not in fields[key] and key not in unset]
    definition.pop("additionalProperties", None)
