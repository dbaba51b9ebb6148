"""The values that a swept setting takes."""

import math
from contextlib import suppress
from typing import Any

from apcd.errors import InputError
from apcd.toml_text import parse_toml

MOST_POINTS = 100_000  # Every point is checked first, and its rows stay in memory.

_FORMS = "write a list such as 0.1,0.2,0.5, or FIRST:LAST:COUNT, or FIRST:LAST:COUNT:log"


def parse_values(text: str) -> tuple[Any, ...]:
    """A range, or a list of TOML values in which text needs no quotes."""
    with suppress(InputError):
        if ":" not in text and (values := parse_toml(f"values = [{text}]")["values"]):
            return tuple(values)
    if ":" in text:
        return _range(*(part.strip() for part in text.split(":")))
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise InputError(f"a value is missing: {_FORMS}")
    return tuple(map(_number_or_text, items))


def _number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _range(*parts: str) -> tuple[float, ...]:
    match [_number_or_text(part) for part in parts]:
        case [int() | float() as first, int() | float() as last, int() as count, *rest] if (
            rest in ([], ["log"]) and 2 <= count <= MOST_POINTS and abs(first) + abs(last) < 1e300
        ):
            is_whole = isinstance(first, int) and isinstance(last, int)
        case _:
            raise InputError(f"not a range of 2 to {MOST_POINTS:,} numbers: {_FORMS}")
    if not rest:
        exact = [first + (last - first) * n / (count - 1) for n in range(count)]
    elif first > 0 and last > 0:
        exact = [math.exp(math.log(first) + math.log(last / first) * n / (count - 1)) for n in range(count)]
    else:
        raise InputError("both ends of a logarithmic range must be above 0")
    values = tuple(float(f"{value:.12g}") for value in exact)
    return tuple(int(value) if is_whole and value.is_integer() else value for value in values)
