"""JSON Lines, and JSON arrays of objects."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import msgspec

from apcd.errors import InputError
from apcd.tools.logs.columns.rows import Header, Row
from apcd.tools.logs.formats.row_shapes import COMMENT_MARKS
from apcd.tools.logs.text.lines import MAX_LINE_LENGTH, tidy
from apcd.tools.logs.text.notes import Notes

Record = tuple[int, dict[str, Any]]

_START = re.compile(r'\{\s*("|$)|\[\s*(\{|$)')
_SPREAD_START = re.compile(r"\[|\{$")
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]\ufeff]|(?:#|//|```).*)*")
_MAX_DEPTH = 4
_decode = msgspec.json.Decoder(dict[str, Any]).decode


def is_json(head: Iterable[str]) -> bool:
    """Two lines are looked at, because the first may be the end of a record that was cut in two."""
    content = (line for line in map(tidy, head) if line and not line.startswith(COMMENT_MARKS))
    return any(map(_START.match, islice(content, 2)))


def json_records(lines: Iterable[str], notes: Notes) -> Iterator[Record]:
    remaining, started = iter(lines), False
    for number, line in enumerate(remaining, 1):
        try:
            record: Any = _decode(line)
        except (ValueError, RecursionError):
            record, text = None, line.strip("\ufeff\0 \t\n,")
            if not started and _SPREAD_START.match(text):
                yield from _spread_records(chain([line], remaining), number, notes)
                return
            with suppress(ValueError, RecursionError):
                record = json.loads(text)  # It also takes the NaN that Python's own encoder writes.
        if isinstance(record, dict):
            started = True
            yield number, record
        elif text.startswith(COMMENT_MARKS):
            notes.pass_over(number, "a comment")
        elif text:
            notes.skip(number, "row", "cut short, or not a JSON object", text)


def json_rows(lines: Iterable[str], notes: Notes) -> Iterator[Row]:
    """Nested keys are joined, so that ``{"a-b": {"f0": 0.9}}`` has the column ``a-b/f0``."""
    header_of = lru_cache(maxsize=4096)(Header)
    for number, record in json_records(lines, notes):
        if record.get("v") == 1:  # The version of a wire message.
            del record["v"]
        if dict in map(type, record.values()):
            record = dict(_flattened(record, "", _MAX_DEPTH))
        cells = ["" if cell is None else str(cell) for cell in record.values()]
        yield number, header_of(tuple(record)), cells


def _flattened(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth:
            is_wrapper = key in ("values", "data", "fields", "tags", "metrics", "links", "payload")
            yield from _flattened(value, prefix if is_wrapper else f"{prefix}{key}/", depth - 1)
        else:
            yield prefix + key, value


def _spread_records(pieces: Iterator[str], line: int, notes: Notes) -> Iterator[Record]:
    """Objects that are not one to a line. One that cannot be decoded may only lack its end so far."""
    decoder, text, at = json.JSONDecoder(), "", 0
    while True:
        start = gap.end() if (gap := _BETWEEN_OBJECTS.match(text, at)) else at
        line, at = line + text.count("\n", at, start), start
        try:
            record, end = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            trouble = f"line {line + text.count(chr(10), at, error.pos)} is not valid JSON: {error.msg}"
            if "\n" in text[error.pos :] or len(text) - at > MAX_LINE_LENGTH:
                raise InputError(trouble) from None
            if not (more := "".join(islice(pieces, 1 + text.count("\n", at)))):
                if at < len(text):
                    notes.lose("the end of the file", trouble)
                return
            text, at = text[at:] + more, 0
            continue
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(f"line {line}: a JSON log must be a list of plain objects")
        yield line, record
        line, at = line + text.count("\n", at, end), end
