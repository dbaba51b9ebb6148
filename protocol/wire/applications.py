"""Between an application and its node, on the node's local socket."""

import asyncio
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from apcd.protocol.errors import BusError, DeviceError, ErrorCode, MalformedError, RefusedError
from apcd.protocol.wire.framing import encode
from apcd.protocol.wire.jobs import JobRequest, Outcome
from apcd.protocol.wire.messages import Message, Name

MAX_CALL_BYTES = 1 << 16  # Room for an operation's arguments, and quick to decode.
MAX_ANSWER_BYTES = 1 << 20  # The names of a job's pairs fit many times.

Axis = Literal["x", "y", "z"]
Id = Annotated[int, Meta(ge=1)]
ErrorKind = Literal["refused", "malformed", "value", "device", "node"]
ERRORS: dict[ErrorKind, type[Exception]] = {
    "refused": RefusedError,
    "malformed": MalformedError,
    "value": ValueError,
    "device": DeviceError,
    "node": BusError,
}


class _Call(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="op"):
    v: Literal[1]
    id: Id
    """Its answer has the same. A job, a stream or a pair is known by that of the call that gave it."""


class Opening(_Call, frozen=True, kw_only=True):
    basis: Axis | None = None
    """For a node with no memory. By default it is x or z at random."""


class Request(Opening, frozen=True, tag="request"):
    request: JobRequest


class Accept(Opening, frozen=True, tag="accept"):
    purpose: str = ""
    partner: Name | None = None


class Pairs(Opening, frozen=True, tag="pairs"):
    path: Name
    hold: int = 1


class Next(_Call, frozen=True, tag="next"):
    of: Id


class Close(_Call, frozen=True, tag="close"):
    """Cancels a job, ends a stream, or withdraws a call that waits."""

    of: Id
    keep_pairs: bool = False
    """The pairs of a job that has handed over all of them stay."""


class Measure(_Call, frozen=True, tag="measure"):
    pair: Id
    basis: Axis | tuple[float, float, float]


class Rotate(_Call, frozen=True, tag="rotate"):
    pair: Id
    axis: Axis
    degrees: float


class Run(_Call, frozen=True, tag="run"):
    operation: str
    pairs: Annotated[tuple[Id, ...], Meta(min_length=1)]
    arguments: dict[str, Any] = {}


class Free(_Call, frozen=True, tag="free"):
    pair: Id


Call = Request | Accept | Pairs | Next | Close | Measure | Rotate | Run | Free


class JobState(Struct, frozen=True, kw_only=True):
    name: str
    partner: str
    request: JobRequest
    outcome: Outcome | None
    reason: str | None
    shared: tuple[str, ...]


class PairState(Struct, frozen=True, kw_only=True):
    name: str
    path: str
    basis: Axis | None
    """On a node with no memory, the axis along which it has been measured already."""
    age_s: float
    forecast: tuple[tuple[float, float], ...]
    """Seconds from now, and the expected fidelity if it is held until then. Empty if that is not known."""


class Error(Struct, frozen=True, kw_only=True):
    kind: ErrorKind
    code: ErrorCode | None
    """Of a refusal."""
    text: str


class Answer(Message, frozen=True, kw_only=True):
    id: int
    """0 is for the greeting, and for an error after which the node hangs up."""
    error: Error | None = None
    value: Any = None
    """The node's name in the greeting, or the result of ``measure`` or ``run``."""
    job: JobState | None = None
    pair: PairState | None = None
    """The answer to ``next`` has none once the pairs have ended."""
    gone: tuple[int, ...] = ()
    """The pairs that the application has ceased to hold since the last answer."""


def framed(message: object) -> bytes:
    body = encode(message)
    return len(body).to_bytes(4) + body


async def read_frame(reader: asyncio.StreamReader, limit: int) -> bytes:
    if (size := int.from_bytes(await reader.readexactly(4))) > limit:
        raise MalformedError(f"the first four bytes give a message of {size} bytes, and the limit is {limit}")
    return await reader.readexactly(size)
