"""The samples of a trace that apcd wrote."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from apcd.core.belief.evidence import Report
from apcd.core.engine.estimation.sample import PLAIN_KEYS, SAMPLE_TYPES, checked_node_sample, checked_sample
from apcd.errors import InputError
from apcd.tools.logs.formats.json_rows import json_records
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.times.column import LATEST
from apcd.trace_file import VERSION_KEY, Sample, check_version

_VALUE_FIELDS = [(key, kind | None, None) for key, kind in SAMPLE_TYPES.items()]
_Values = msgspec.defstruct("Values", _VALUE_FIELDS, forbid_unknown_fields=True, omit_defaults=True, gc=False)
_Line: Any = msgspec.defstruct(
    "Line",
    [
        ("ts", Annotated[float, Meta(gt=-LATEST, lt=LATEST)]),
        ("link", str | None, None),
        ("node", str | None, None),
        ("path", str | None, None),
        ("delivered", Report | None, None),
        ("paused", bool | None, None),
        ("stamp", float | None, None),
        ("truth", _Values | None, None),
    ],
    bases=(_Values,),
    kw_only=True,
)


def recorded_samples(lines: Iterable[str], notes: Notes) -> Iterator[tuple[int, Sample]]:
    """Each sample with its line. The plans in a trace are what happened, and not input to a replay."""
    for number, record in json_records(lines, notes):
        if VERSION_KEY in record:
            check_version(record)
        elif "plan" not in record:
            try:
                yield number, _sample(msgspec.to_builtins(msgspec.convert(record, _Line, strict=False)))
            except (msgspec.ValidationError, InputError) as error:
                notes.skip(number, "row", f"not a valid sample: {error}")


def _sample(values: dict[str, Any]) -> Sample:
    ts, stamp, truth = values.pop("ts"), values.pop("stamp", None), values.pop("truth", None)
    if values.keys() in ({"link", "paused"}, {"node", "paused"}):
        kind: Literal["link", "node"] = "link" if "link" in values else "node"
        return Sample(ts, values.pop(kind), values, kind=kind)
    if "link" in values:
        return Sample(ts, values.pop("link"), _checked(values), stamp, truth and _checked(truth))
    if "node" in values:
        return Sample(ts, values.pop("node"), checked_node_sample(values), stamp, truth, "node")
    if values.keys() != {"path", "delivered"}:
        raise InputError("it names no link or node, and is no report of delivered pairs")
    return Sample(ts, values["path"], values["delivered"], stamp, None, "path")


def _checked(values: dict[str, Any]) -> dict[str, Any]:
    if not PLAIN_KEYS.issuperset(values):
        checked_sample(values)
    return {**values, "bell": list(values["bell"])} if "bell" in values else values
