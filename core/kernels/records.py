"""Arrays of records, whose fields are declared by a class's annotations.

A field is a float, an int, a bool, another such class, or ``Annotated[Floats or Rows[...], *shape]``. Kernels
read and write fields by name at no cost. In Python that is slow, so it takes whole columns, as in
``rows["mean_s"]``, or whole rows with ``item``.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import (
    Annotated,
    Any,
    Protocol,
    Self,
    TypeVar,
    cast,
    get_args,
    get_origin,
    get_type_hints,
    overload,
)

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Record = TypeVar("Record", covariant=True)

_SCALARS: dict[object, str] = {float: "f8", int: "i8", bool: "?", Floats: "f8", Indices: "i8"}


class Rows(Protocol[Record]):
    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: str) -> NDArray[Any]: ...
    @overload
    def __getitem__(self, index: slice | NDArray[Any]) -> Self: ...
    def __setitem__(self, index: int | slice | str | NDArray[Any], value: object) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Record]: ...
    def item(self, index: int) -> tuple[Any, ...]: ...
    def tolist(self) -> list[tuple[Any, ...]]: ...
    def tobytes(self) -> bytes: ...


def _dtype_of(record: Any) -> np.dtype[Any]:
    if record in _SCALARS:
        return np.dtype(_SCALARS[record])
    if get_origin(record) is Annotated:
        inner, *shape = get_args(record)
        return np.dtype((dtype_of(get_args(inner)[0] if get_origin(inner) is Rows else inner), tuple(shape)))
    fields = [(name, dtype_of(kind)) for name, kind in get_type_hints(record, include_extras=True).items()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


dtype_of: Callable[[Any], np.dtype[Any]] = cache(_dtype_of)


def new_rows(record: type[Record], count: int) -> Rows[Record]:
    """Filled with zeros. Only the pages that are touched take memory."""
    kind = dtype_of(record)  # Given that, ``zeros`` would first go through all its fields.
    return cast("Rows[Record]", np.ndarray(count, kind, np.zeros(count * kind.itemsize, np.uint8)))


def rows_of(record: type[Record], values: list[Any]) -> Rows[Record]:
    """From tuples that have the record's fields in order."""
    return cast("Rows[Record]", np.array(values, dtype_of(record)))


def view_of(record: type[Record], content: Any) -> Rows[Record]:
    """NumPy copies and joins records field by field, which takes 50 times as long as doing it by bytes."""
    return cast("Rows[Record]", np.frombuffer(content, dtype_of(record)))


def picked(rows: Rows[Record], indices: Indices) -> Rows[Record]:
    """``rows[indices]``, copied by bytes."""
    return cast("Rows[Record]", np.take(cast(Any, rows), indices))
