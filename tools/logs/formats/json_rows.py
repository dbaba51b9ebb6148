"""JSON Lines, and JSON arrays of objects."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec

from apcd.core.validation.errors import InputError
from apcd.tools.logs.columns.rows import Header, Row
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import Notes

Record = tuple[int, dict[str, Any]]

_COMMENT_MARKS = ("#", "//", "```")
_START = re.compile(r'\{\s*("|$)|\[\s*(\{|$)')
_SPREAD_START = re.compile(r"\[|\{$")
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]\ufeff]|(?:#|//|```).*)*")
_MAX_DEPTH = 4
_decode = msgspec.json.Decoder(dict[str, Any]).decode


def is_json(head: Iterable[str]) -> bool:
    """Two lines are looked at, because the first may be the end of a record that was cut in two."""
    content = (line for line in map(tidy, head) if line and not line.startswith(_COMMENT_MARKS))
    return any(_START.match(line) for line, _ in zip(content, range(2), strict=False))


def json_records(lines: Iterable[str], notes: Notes) -> Iterator[Record]:
    remaining = iter(lines)
    started = False
    for number, line in enumerate(remaining, 1):
        try:
            record = _decode(line)
        except (ValueError, RecursionError):
            text = line.strip("\ufeff\0 \t\n,")
            if not started and _SPREAD_START.match(text):
                yield from _spread_records("".join(chain([line], remaining)), number)
                return
            if (lenient := _lenient(text, number, notes)) is None:
                continue
            record = lenient
        started = True
        yield number, record


def json_rows(records: Iterable[Record]) -> Iterator[Row]:
    """Nested keys are joined, so that ``{"a-b": {"f0": 0.9}}`` has the column ``a-b/f0``."""
    header_of = lru_cache(maxsize=4096)(Header)
    for number, record in records:
        if record.get("v") == 1:  # The version of a wire message.
            del record["v"]
        if dict in map(type, record.values()):
            record = dict(_flattened(record, "", _MAX_DEPTH))
        yield (
            number,
            header_of(tuple(record)),
            ["" if cell is None else str(cell) for cell in record.values()],
        )


def _flattened(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth:
            is_wrapper = key in ("values", "data", "fields", "tags", "metrics", "links", "payload")
            yield from _flattened(value, prefix if is_wrapper else f"{prefix}{key}/", depth - 1)
        else:
            yield prefix + key, value


def _lenient(text: str, number: int, notes: Notes) -> dict[str, Any] | None:
    """Python's own decoder also takes the NaN that Python's own encoder writes."""
    if text.startswith(_COMMENT_MARKS):
        notes.pass_over(number, "a comment")
    elif text:
        try:
            if isinstance(record := json.loads(text), dict):
                return record
        except (ValueError, RecursionError):
            pass
        notes.skip(number, "row", "cut short, or not a JSON object", text)
    return None


def _spread_records(text: str, line: int) -> Iterator[Record]:
    """Objects that are not one to a line. These are held in memory whole."""
    decoder = json.JSONDecoder()
    first_line, start, end = line, 0, 0
    while (gap := _BETWEEN_OBJECTS.match(text, end)) and gap.end() < len(text):
        line += text.count("\n", start, gap.end())
        start = gap.end()
        try:
            record, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(f"line {first_line + error.lineno - 1} is not valid JSON: {error.msg}") from None
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(f"line {line}: a JSON log must be a list of plain objects")
        yield line, record
