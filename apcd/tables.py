"""Building checked values from TOML tables or control messages, with errors that name the place."""

import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from msgspec import inspect, structs

from apcd.core.network.checked import Checked, allowed_values, check_field, field_types
from apcd.errors import InputError, suggestion

Value = TypeVar("Value", bound=Checked)

_fields = cache(structs.fields)  # It evaluates every annotation, which would be most of loading a config.


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any ``InputError`` with where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_keys(table: object, known: Mapping[str, object]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"must be a table of keys, not {reprlib.repr(table)}")
    for key in table:
        if key not in known:
            hint = suggestion(str(key), known) or "."
            raise InputError(f"unknown key {key!r}{hint} The keys are {', '.join(known)}")
    return table


def list_of_tables(value: object, heading: str) -> Iterator[tuple[str, Any]]:
    """Each table of a ``[[heading]]`` array, with a label for messages."""
    if not isinstance(value, list):
        raise InputError(f"{heading} must be a list of tables: write [[{heading}]] with double brackets")
    for number, table in enumerate(value, start=1):
        name = table.get("name") if isinstance(table, dict) else None
        label = repr(name) if isinstance(name, str) else f"number {number}"
        yield f"[[{heading}]] {label}", table


def build(kind: type[Value], table: object) -> Value:
    """The value that ``table`` describes. Fields that are tables, or lists of them, are built too."""
    types = field_types(kind)
    given = check_keys(table, types)
    for field in _fields(kind):
        if field.required and field.name not in given:
            raise InputError(f"{field.name} is missing: it must be {allowed_values(field.type)}")
    return kind(**{key: _build_field(kind, key, value) for key, value in given.items()})


def _build_field(owner: type[Checked], key: str, value: object) -> object:
    is_tables = isinstance(value, list) and any(isinstance(item, dict) for item in value)
    if not (is_tables or isinstance(value, dict)):
        return value
    shape = inspect.type_info(field_types(owner)[key])
    for option in shape.types if isinstance(shape, inspect.UnionType) else (shape,):
        if kind := _checked_class(option):
            with located(key):
                return build(kind, value)
        if isinstance(option, inspect.CollectionType) and (kind := _checked_class(option.item_type)):
            items = []
            for label, table in list_of_tables(value, key):
                with located(label):
                    items.append(build(kind, table))
            return tuple(items)
    return check_field(owner, key, value)


def _checked_class(shape: inspect.Type) -> type[Checked] | None:
    return shape.cls if isinstance(shape, inspect.StructType) and issubclass(shape.cls, Checked) else None
