"""The messages between nodes."""

from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from apcd.protocol.errors import MalformedError
from apcd.protocol.wire.framing import brief, check_size
from apcd.protocol.wire.messages import Name

MAX_PEER_BYTES = 4096

_Token = Annotated[str, Meta(min_length=1, max_length=64)]
_Label = Annotated[str, Meta(min_length=1, max_length=2000)]
_Count = Annotated[int, Meta(ge=0)]
_Bit = Annotated[int, Meta(ge=0, le=1)]
_Fraction = Annotated[float, Meta(ge=0, le=1)]
_Clock = Annotated[float, Meta(ge=-1e12, le=1e12)]
_Span = Annotated[float, Meta(ge=0, le=1e12)]
_Weight = Annotated[float, Meta(ge=-1, le=2)]  # Rounding may take one just past 0 or 1.
_Weights = tuple[_Weight, _Weight, _Weight, _Weight]

PROBE = "/"
"""A probe goes by this and its link's name. No path's name has a slash."""
JOB = "//"
"""A job goes by this and its name."""
PROBING = "probing"
"""The ``run`` of an ``End`` which says that the sender is not missing, but pauses the path for other work."""


class _Message(Struct, frozen=True, kw_only=True, tag_field="op", gc=False):
    v: Literal[1] = 1
    sender: Name
    path: Annotated[str, Meta(min_length=1, max_length=201)]


class Ask(_Message, frozen=True, kw_only=True, tag="ask"):
    """From the leader: it wants to start a run."""


class Ready(_Message, frozen=True, kw_only=True, tag="ready"):
    """To the leader, when asked and at every beat: this node holds nothing, and waits for a run."""

    version: int
    session: _Token
    ticket: _Count
    """Rises within a session whenever the node joins a run, so that a ``start`` is good only once."""


class Start(_Message, frozen=True, kw_only=True, tag="start"):
    """From the leader, in answer to ``ready``, once all the nodes are."""

    run: _Token
    session: _Token
    ticket: _Count
    test_fraction: _Fraction
    link_test_fraction: Annotated[float, Meta(ge=0, le=0.5)]


class End(_Message, frozen=True, kw_only=True, tag="end"):
    """The sender has left the run."""

    run: _Token


class Beat(_Message, frozen=True, kw_only=True, tag="beat"):
    """The sender is still in the run, and has sent this node ``sent`` numbered messages in it."""

    run: _Token
    sent: _Count
    clock_s: _Clock | UnsetType = UNSET
    """The sender's clock. This key and the next two go only between the ends of a link."""
    echo_s: _Clock | UnsetType = UNSET
    """The receiver's last ``clock_s``, plus the time since it came."""
    attempt_s: Annotated[float, Meta(ge=1e-9, le=1e9)] | UnsetType = UNSET
    """The time of an attempt, as the sender sees it."""


class Joined(Struct, frozen=True, array_like=True, tag="joined", gc=False):
    """A swapped pair's expected state, but for the present waits of its two qubits."""

    state: _Weights
    left_s: _Clock
    right_s: _Clock
    """When those waits began, on the sender's clock."""
    born_s: _Clock
    """When its oldest raw pair was heralded."""
    ages_s: tuple[_Span, _Span] = (0.0, 0.0)
    """Of the left qubit and the right, when their waits began."""


class Worn(Struct, frozen=True, array_like=True, tag="worn", gc=False):
    """The Pauli errors that one end's waits added to each of a round's pairs, and that end's gates."""

    errors: tuple[_Weights, ...]
    turn_kept: _Fraction
    cnot_kept: _Fraction
    p_meas: _Fraction
    skew: _Fraction
    waited_s: _Clock
    """By the kept qubit."""


Wear = Joined | Worn | None


class Result(_Message, frozen=True, kw_only=True, tag="result"):
    """The sender's part in the try called ``name``: what it measured, or None if it gave the try up."""

    run: _Token
    number: _Count
    name: _Label
    value: Annotated[int, Meta(ge=0, le=3)] | None
    pair: _Label | UnsetType = UNSET
    """In a stream, the name of the pair that it is about."""
    wear: Joined | Worn | UnsetType = UNSET


class Tested(_Message, frozen=True, kw_only=True, tag="tested"):
    """From a test pair's right end to its left end: the corrected outcome."""

    run: _Token
    number: _Count
    name: _Label
    value: _Bit


PeerMessage = Ask | Ready | Start | End | Beat | Result | Tested

_decode = msgspec.msgpack.Decoder(PeerMessage).decode


def decode_peer(body: bytes) -> PeerMessage:
    check_size("message", body, MAX_PEER_BYTES)
    try:
        message: PeerMessage = _decode(body)
    except (ValueError, RecursionError) as error:
        raise MalformedError(f"not a peer message: {brief(error)}") from None
    return message
