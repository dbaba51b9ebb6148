"""A topology read from another tool's file, with the origin of every value."""

import math
import reprlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from apcd.core.network.checked import MAX_NAME_LENGTH
from apcd.errors import InputError, shortened
from apcd.names import is_name


class Value(NamedTuple):
    """A link key's value. ``origin`` completes "from ..." or, if it is assumed, "assumed: ..."."""

    value: Any
    origin: str
    assumed: bool = False


class ImportedLink(NamedTuple):
    nodes: tuple[str, str]
    values: dict[str, Value]

    def value(self, key: str, default: Any = None) -> Any:
        return self.values[key].value if key in self.values else default


@dataclass
class Topology:
    """``notes`` say what was dropped or changed. Names are still as the file spells them."""

    nodes: dict[str, dict[str, Value]]
    """With the keys of each one's ``[[node]]`` table."""
    links: list[ImportedLink] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    planner: dict[str, Value] = field(default_factory=dict)
    """The keys of ``[planner]`` that make apcd's gate noise that of the source."""


@contextmanager
def malformed(language: str, *errors: type[Exception]) -> Iterator[None]:
    """Parsers leave a malformed file to fail wherever it does."""
    errors += (ValueError, LookupError, TypeError, AttributeError, RecursionError)
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"not valid {language}: {' '.join(str(error).split())}") from None


def number(key: str, value: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(result := float(value)):
            return result
    raise InputError(f"{key} must be a number, not {reprlib.repr(value)}")


def _allowed(name: str) -> str:
    return "".join(char if is_name(char) else "_" for char in name[:MAX_NAME_LENGTH]) or "_"


def unique_names(wanted: list[str], allowed: Callable[[str], str] = _allowed) -> Iterator[str]:
    """Each name as it is if it can be, else the nearest one that is allowed and free."""
    reserved, given = set(wanted), set()
    numbers: Counter[str] = Counter()
    for original in wanted:
        name = allowed(original)
        stem = name[: MAX_NAME_LENGTH - 10]
        while name in given or (name != original and name in reserved):
            numbers[stem] += 1
            name = f"{stem}~{numbers[stem] + 1}"
        given.add(name)
        yield name


def some(names: list[str], most: int = 8) -> str:
    """The first few of a list that may be long."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return shortened(", ".join(names[:most])) + more
