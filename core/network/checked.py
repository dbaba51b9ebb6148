"""Frozen values that check their fields against their own annotations, and say what is allowed."""

import reprlib
from functools import cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta, inspect, structs

from apcd.errors import InputError
from apcd.names import is_name

MAX_NAME_LENGTH = 200  # Names go into every topic, log line and metric.
DERIVED = frozenset({"ends", "resources", "lacks", "barred", "from_device"})
"""The fields of links and nodes that a network fills in. They are no keys of a config."""

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
# The bounds lie far beyond any hardware, and keep products and quotients finite.
Probability = Annotated[float, Meta(ge=0, le=1)]
PositiveProbability = Annotated[float, Meta(ge=1e-12, le=1)]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]
PositiveSeconds = Annotated[float, Meta(ge=1e-15, le=1e9)]
Weight = Annotated[float, Meta(ge=1e-6, le=1e6)]
Rate = Annotated[float, Meta(ge=1e-12, le=1e12)]


class Checked(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Raises ``InputError`` for a field outside its annotation, and turns lists into tuples."""

    def __post_init__(self) -> None:
        given = structs.asdict(self)
        try:
            values = structs.asdict(msgspec.convert(given, _unchecked_twin(type(self))))
        except msgspec.ValidationError:
            values = {key: check_field(type(self), key, value) for key, value in given.items()}
        for key, value in values.items():
            structs.force_setattr(self, key, value)


class Named(Checked, frozen=True, kw_only=True):
    name: Name

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("name", self.name)


@cache
def _all_types(owner: type[msgspec.Struct]) -> dict[str, Any]:
    return {field.name: field.type for field in structs.fields(owner)}


@cache
def field_types(owner: type[msgspec.Struct]) -> dict[str, Any]:
    """Of the keys that a user can give."""
    return {key: annotation for key, annotation in _all_types(owner).items() if key not in DERIVED}


@cache
def _unchecked_twin(owner: type[msgspec.Struct]) -> type[msgspec.Struct]:
    """Checking all fields in one call is ten times as fast as one by one."""
    return msgspec.defstruct(owner.__name__, list(_all_types(owner).items()))


def check_field(owner: type[msgspec.Struct], key: str, value: object) -> Any:
    """``value`` as the type of ``owner``'s field ``key``."""
    annotation = _all_types(owner)[key]
    try:
        return msgspec.convert(_without_numpy(value), annotation)
    except msgspec.ValidationError:
        raise InputError(f"{key} must be {allowed_values(annotation)}, not {reprlib.repr(value)}") from None


def check_name(key: str, name: str) -> None:
    if not is_name(name):
        raise InputError(f"{key} may hold any printable character but '/', not {name!r}")


def allowed_values(annotation: Any) -> str:
    return _describe(inspect.type_info(annotation))


def _without_numpy(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [item.tolist() if hasattr(item, "tolist") else item for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.Metadata():
            return _describe(kind.type)
        case inspect.UnionType():
            return " or ".join(_describe(t) for t in kind.types if not isinstance(t, inspect.NoneType))
        case inspect.FloatType():
            return "a number" + _describe_range(kind)
        case inspect.IntType():
            return "a whole number" + _describe_range(kind)
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return f"text of 1 to {kind.max_length} characters" if kind.max_length else "text"
        case inspect.LiteralType():
            return "one of " + ", ".join(f'"{value}"' for value in kind.values)
        case inspect.TupleType():
            return f"a list of {len(kind.item_types)} items, each {_describe(kind.item_types[0])}"
        case inspect.CollectionType():
            least = f"{kind.min_length} or more " if kind.min_length else ""
            most = f" (at most {kind.max_length})" if kind.max_length else ""
            return f"a list of {least}items{most}, each {_describe(kind.item_type)}"
    return "a table"


def _describe_range(kind: inspect.FloatType | inspect.IntType) -> str:
    if kind.ge is not None and kind.le is not None:
        return f" from {kind.ge:g} to {kind.le:g}"
    bounds = {"above": kind.gt, "at least": kind.ge, "below": kind.lt, "at most": kind.le}
    stated = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
    return f" that is {stated}" if stated else ""
