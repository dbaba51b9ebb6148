"""Topics, msgpack bodies and the limits on both."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, TypeVar, get_args

import msgpack
import msgspec
from msgspec import UNSET

from apcd.names import is_name
from apcd.protocol.errors import MalformedError, RefusedError
from apcd.protocol.wire.measuring import Counts, Parity
from apcd.protocol.wire.messages import NODE_TIMES, QBERS, WIRE_VERSION, Delivered, Telemetry
from apcd.protocol.wire.replies import Failure, Reply
from apcd.protocol.wire.requests import Request

MAX_TELEMETRY_BYTES = 4096  # A message with every key and the longest name fits.
MAX_REQUEST_BYTES = 1 << 20  # An ack with all the answers that it may carry fits.
MAX_FRAME_BYTES = 64 << 20
"""ZeroMQ drops a connection that sends more, and tells nobody. So this is far above what is refused."""
MAX_NESTING = 8  # Deeper than any table of a config.
MAX_ITEMS = 20_000  # Bounds the time that one request holds up the daemon's loop.

HEARTBEAT_TOPIC = b"heartbeat/"
DELIVERED_PREFIX = b"delivered/"

Body = TypeVar("Body", bound=msgspec.Struct)

_ERROR_LENGTH = 200  # Keeps an error to about two lines of a log.
_BELL_SUM_TOLERANCE = 1e-3  # Weights that were rounded to four decimals pass.
_ERRORS = ("p1", "p2", "p_meas", "p_meas_0", "p_meas_1")
_ALLOWED = dict.fromkeys(("f0", "f0_sd", *QBERS, *_ERRORS), "a number from 0 to 1") | {
    **dict.fromkeys(("link", "node", "path"), "text of 1 to 200 characters"),
    **dict.fromkeys(("heralds", "pairs", "steps_version"), "a whole number, 0 or more"),
    "v": f"{WIRE_VERSION}",
    "ts": "a time in Unix seconds",
    "loss_db": "a number from 0 to 300",
    "bell": "four numbers from 0 to 1",
    **dict.fromkeys(("up", "as_measured"), "true or false"),
    "counts": "a map from xx, yy or zz to two whole numbers, [same, total]",
    "attempts": "a whole number, 1 or more",
    "alpha": "a number from 1e-6 to 0.999",
    **dict.fromkeys(("t1_s", "t2_s", "attempt_s"), "a positive, finite number"),
    **dict.fromkeys(("seconds", *NODE_TIMES), "a finite number, 0 or more"),
}
_JSON_START = re.compile(
    rb"""([\xa0-\xbf]|\xd9.|\xda..|\xef\xbb\xbf)?  # Packed as a msgpack string, or with a byte order mark.
    [\s\[]* \{ \s* ["'}]""",
    re.DOTALL | re.VERBOSE,
)
_NODE_KEYS = (*_ERRORS, "t1_s", "t2_s", *NODE_TIMES)
_OPS = [request.__struct_config__.tag for request in get_args(Request)]


def _plain(value: Any) -> Any:
    """NumPy's values, and mappings that are no dict."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"msgpack has no {type(value).__name__}")


encode = msgspec.msgpack.Encoder(enc_hook=_plain).encode


def topic(
    kind: Literal["telemetry", "delivered", "sample", "plan", "node", "switch", "jobs"], name: str
) -> bytes:
    """Topics match by prefix, so the closing slash keeps ``node1`` from getting ``node10``."""
    if not name or not is_name(name):
        raise MalformedError(f"a name may hold any printable character but '/', not {name!r}")
    return f"{kind}/{name}/".encode()


def decode(body: bytes, kind: type[Body]) -> Body:
    """A message from the daemon."""
    try:
        message: Body = _decoder(kind).decode(body)
    except (ValueError, RecursionError) as error:
        raise MalformedError(f"not a {kind.__name__} message: {brief(error)}") from None
    return message


def decode_reply(body: bytes, kind: type[Body]) -> Body:
    """The reply, or ``RefusedError`` if it is an error."""
    if not decode(body, Reply).ok:
        failure = decode(body, Failure)
        raise RefusedError(failure.error, failure.code)
    return decode(body, kind)


def decode_telemetry(frames: Sequence[bytes]) -> Telemetry:
    message = _decode_measurement(frames, Telemetry)
    if bool(message.link) == bool(message.node):
        raise MalformedError("telemetry names a link or a node: give one of the two")
    if frames[0] != f"telemetry/{message.link or message.node}/".encode():
        kind, name = ("link", message.link) if message.link else ("node", message.node)
        raise MalformedError(f"the topic must be telemetry/{kind.upper()}/ with the body's {kind}, {name!r}")
    if message.node and (extra := [key for key in message.values if key not in _NODE_KEYS]):
        raise MalformedError(f"a node reports {', '.join(_NODE_KEYS)}; {extra[0]} belongs to a link")
    if message.link and not (
        message.delay_s is message.t_1q_s is message.t_2q_s is message.t_meas_s is message.t_store_s is UNSET
    ):
        raise MalformedError(f"{', '.join(NODE_TIMES)} are reported for a node, and not for a link")
    if message.probe is not UNSET:
        _check_counts(message.probe.counts)
        _check_rounds(message.probe.rounds)
    _check_state(message)
    if message.attempts is not UNSET or message.heralds is not UNSET:
        _check_heralds(message)
    return message


def decode_delivered(frames: Sequence[bytes]) -> Delivered:
    report = _decode_measurement(frames, Delivered)
    if frames[0] != f"delivered/{report.path}/".encode():
        raise MalformedError(f"the topic must be delivered/PATH/ with the body's path, {report.path!r}")
    _check_counts(report.counts or {})
    return report


def _decode_measurement(frames: Sequence[bytes], kind: type[Body]) -> Body:
    """These types have no open-ended field, so decoding stops at anything that is nested or unknown."""
    if len(frames) != 2:
        raise MalformedError(f"a message has two frames, a topic and a body, not {len(frames)}")
    body = frames[1]
    check_size("body", body, MAX_TELEMETRY_BYTES)
    try:
        message: Body = _decoder(kind).decode(body)
    except ValueError as error:
        _refuse_json(body)
        raise MalformedError(_telemetry_fault(body, error)) from None
    return message


def _check_state(message: Telemetry) -> None:
    if message.bell is not UNSET:
        if message.f0 is not UNSET:
            raise MalformedError("f0 and bell both describe the raw pair: give only one")
        if abs(sum(message.bell) - 1.0) > _BELL_SUM_TOLERANCE:
            raise MalformedError(f"bell must be four weights that sum to 1, not to {sum(message.bell):.6g}")
    elif message.f0_sd is not UNSET and message.values.keys().isdisjoint(("f0", *QBERS)):
        raise MalformedError("f0_sd is the standard error of f0 or bell: give one of them too")
    if message.counts is not UNSET:
        if message.f0 is not UNSET or message.bell is not UNSET:
            raise MalformedError("counts take the place of f0 and bell: give only one")
        _check_counts(message.counts)


def _check_counts(counts: Counts) -> None:
    for basis, (same, total) in counts.items():
        if same > total:
            raise MalformedError(f"counts of {basis} are [same, total], and {same} is above {total}")


def _check_rounds(rounds: Sequence[Parity]) -> None:
    for one in rounds:
        if one.passed > one.tried:
            raise MalformedError(f"{one.passed} rounds cannot pass of {one.tried} that were tried")


def _check_heralds(message: Telemetry) -> None:
    if message.attempts is UNSET or message.heralds is UNSET:
        raise MalformedError("attempts and heralds go together: give both")
    if message.heralds > message.attempts:
        raise MalformedError(f"{message.heralds} heralds cannot come from {message.attempts} attempts")
    if message.loss_db is not UNSET:
        raise MalformedError("attempts and heralds take the place of loss_db: give only one")


def _telemetry_fault(body: bytes, error: ValueError) -> str:
    """What the key allows, and its value where that is safe to show."""
    place = re.search(r" `\$\.(\w+)(\[[\d.]+\])*`$", str(error))
    if place is None or place[1] not in _ALLOWED:
        return brief(error)
    rule = f"{place[1]} must be {_ALLOWED[place[1]]}"
    try:
        value = msgpack.unpackb(body)[place[1]]
    except (ValueError, KeyError):
        return rule
    return f"{rule}, not {value!r:.40}" if isinstance(value, float | int | str | None) else rule


def encode_request(request: Request) -> bytes:
    try:
        body = encode(request)
    except (TypeError, OverflowError, RecursionError, UnicodeError) as error:
        raise MalformedError(f"the request cannot be sent: {brief(error)}") from None
    if len(body) > MAX_FRAME_BYTES:
        check_size("request", body, MAX_REQUEST_BYTES)  # The daemon could not answer.
    return body


def check_size(what: str, body: bytes, limit: int) -> None:
    if len(body) > limit:
        raise MalformedError(f"the {what} has {len(body)} bytes, and the limit is {limit}")


def decode_request(body: bytes) -> Request:
    fields = _unpack(body)
    if not isinstance(fields, dict):
        raise MalformedError("a request must be a msgpack map")
    if fields.get("v") != WIRE_VERSION:
        raise MalformedError(f"v must be {WIRE_VERSION}, the wire version of this daemon")
    if fields.get("op") not in _OPS:
        raise MalformedError(f"op must be one of {', '.join(map(str, _OPS))}")
    try:
        request: Request = msgspec.convert(fields, Request)
    except ValueError as error:
        raise MalformedError(brief(error)) from None
    return request


def _unpack(body: bytes) -> Any:
    check_size("request", body, MAX_REQUEST_BYTES)
    _refuse_json(body)
    items = 0

    def count(container: Any) -> Any:
        nonlocal items
        items += 1 + len(container)
        if items > MAX_ITEMS:
            raise ValueError(f"it holds more than {MAX_ITEMS} items")
        return container

    try:
        value = msgpack.unpackb(
            body,
            list_hook=count,
            object_hook=count,
            max_str_len=4096,
            max_bin_len=4096,
            max_array_len=MAX_ITEMS,
            max_map_len=64,
            max_ext_len=0,
        )
    except ValueError as error:
        raise MalformedError(f"not msgpack within the limits: {brief(error)}") from None
    if _is_deeper(value, MAX_NESTING):
        raise MalformedError(f"the request is nested more than {MAX_NESTING} deep")
    return value


def _refuse_json(body: bytes) -> None:
    """To msgpack a brace is the number 123, and its error would say so."""
    if _JSON_START.match(body[:64]):
        raise MalformedError("the body is JSON text, and must be a msgpack map")


def _is_deeper(value: object, levels: int) -> bool:
    items = list(value.values()) if isinstance(value, dict) else value
    return isinstance(items, list) and (not levels or any(_is_deeper(item, levels - 1) for item in items))


@cache
def _decoder(kind: type[msgspec.Struct]) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def brief(error: Exception) -> str:
    """Decoders quote their input, which may be long."""
    return str(error)[:_ERROR_LENGTH] or type(error).__name__
