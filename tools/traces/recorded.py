"""The samples of a trace that apcd wrote."""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import msgspec
from msgspec import Meta, structs

from apcd.core.checked import field_types
from apcd.core.errors import InputError
from apcd.core.link import METRICS, Link
from apcd.tools.traces.json_rows import Record
from apcd.tools.traces.notes import Notes
from apcd.tools.traces.times import LATEST
from apcd.tools.traces.values import checked_values
from apcd.trace_file import VERSION_KEY, Sample, check_version

_VALUE_FIELDS = [(key, field_types(Link)[key] | None, None) for key in METRICS]
_Values = msgspec.defstruct("Values", _VALUE_FIELDS, forbid_unknown_fields=True, gc=False)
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
                line = msgspec.convert(record, _Line, strict=False)
                truth = line.truth and _values(line.truth)
                yield number, Sample(line.ts, line.link, _values(line), line.stamp, truth)
            except (msgspec.ValidationError, InputError) as error:
                notes.skip(number, "row", f"not a valid sample: {error}")


def _values(line: Any) -> dict[str, Any]:
    values = {
        key: value for key, value in zip(METRICS, structs.astuple(line), strict=False) if value is not None
    }
    if "bell" in values:
        values["bell"] = list(values["bell"])
        checked_values(values)
    return values
