"""The samples of a trace that apcd wrote."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from apcd.core.network.link import METRICS, Link
from apcd.core.validation.checked import field_types
from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.values import checked_values
from apcd.tools.logs.formats.json_rows import Record
from apcd.tools.logs.text.notes import Notes
from apcd.tools.logs.times.column import LATEST
from apcd.trace_file import VERSION_KEY, Sample, check_version

_VALUE_FIELDS = [(key, field_types(Link)[key] | None, None) for key in METRICS]
_Values = msgspec.defstruct("Values", _VALUE_FIELDS, forbid_unknown_fields=True, omit_defaults=True, gc=False)
_Line: Any = msgspec.defstruct(
    "Line",
    [
        ("ts", Annotated[float, Meta(gt=-LATEST, lt=LATEST)]),
        ("link", str),
        ("stamp", float | None, None),
        ("truth", _Values | None, None),
    ],
    bases=(_Values,),
    kw_only=True,
)


def recorded_samples(records: Iterable[Record], notes: Notes) -> Iterator[tuple[int, Sample]]:
    """Each sample with its line. The plans in a trace are what happened, and not input to a replay."""
    for number, record in records:
        if VERSION_KEY in record:
            check_version(record)
        elif "plan" not in record:
            try:
                values = msgspec.to_builtins(msgspec.convert(record, _Line, strict=False))
                ts, link = values.pop("ts"), values.pop("link")
                stamp, truth = values.pop("stamp", None), values.pop("truth", None)
                yield number, Sample(ts, link, _checked(values), stamp, truth and _checked(truth))
            except (msgspec.ValidationError, InputError) as error:
                notes.skip(number, "row", f"not a valid sample: {error}")


def _checked(values: dict[str, Any]) -> dict[str, Any]:
    if "bell" in values:
        values["bell"] = list(values["bell"])
        checked_values(values)
    return values
