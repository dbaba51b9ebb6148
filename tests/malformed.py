"""Messages that a daemon must refuse."""

import math

import msgpack
from hypothesis import strategies as st

TOPIC = b"telemetry/a-b/"


def _sample(**fields):
    """Each also carries a good value, which must not be applied."""
    return [TOPIC, msgpack.packb({"v": 1, "link": "a-b", "loss_db": 29.0} | fields)]


BAD_TELEMETRY = {
    "nan": (_sample(f0=math.nan), "f0 must be a number from 0 to 1, not nan"),
    "infinity": (_sample(t2_s=math.inf), "t2_s"),
    "nan stamp": (_sample(ts=math.nan), "ts"),
    "percent": (_sample(f0=93), "f0 must be a number from 0 to 1, not 93"),
    "negative": (_sample(p2=-1e-3), "p2"),
    "text": (_sample(f0="0.9"), "f0"),
    "true as a number": (_sample(f0=True), "f0"),
    "nil": (_sample(f0=None), "f0"),
    "zero T2": (_sample(t2_s=0), "t2_s"),
    "unknown key": (_sample(fidelity=0.9), "fidelity"),
    "long unknown key": (_sample(**{"k" * 3000: 1}), "unknown field"),
    "three weights": (_sample(bell=[0.9, 0.05, 0.05]), "bell"),
    "weights beyond 1": (_sample(bell=[0.9, 0.1, 0.1, 0.1]), "sum to 1"),
    "f0 and bell": (_sample(f0=0.9, bell=[1, 0, 0, 0]), "only one"),
    "other version": (_sample(v=2), "v must be 1, not 2"),
    "other link's topic": ([b"telemetry/b-c/", _sample()[1]], "topic"),
    "topic without slash": ([TOPIC[:-1], _sample()[1]], "topic"),
    "one frame": ([TOPIC], "two frames"),
    "three frames": ([*_sample(), b""], "two frames"),
    "cut short": ([TOPIC, _sample()[1][:-3]], "truncated"),
    "trailing bytes": ([TOPIC, _sample()[1] + b"\x00"], "trailing"),
    "not UTF-8": ([TOPIC, b"\x82\xa1v\x01\xa4link\xa2\xff\xfe"], "(?i)utf-8"),
    "deep value": ([TOPIC, b"\x81\xa2f0" + b"\x91" * 4000 + b"\x00"], "f0 must be a number from 0 to 1$"),
    "deep": ([TOPIC, b"\x91" * 4000 + b"\x00"], "object"),
    "large": ([TOPIC, bytes(100_000)], "the limit is 4096"),
}

_values = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(2**63), 2**64 - 1)
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)
_KEYS = ["v", "op", "ts", "f0", "bell", "t2_s", "up", "path", "paths", "request", "changes", "node", "limit"]
_STARTS = [{"link": "a-b"}, *({"op": op} for op in ("snapshot", "add", "change", "join", "ack", "history"))]
_maps = st.builds(
    lambda start, rest: msgpack.packb({"v": 1} | start | rest),
    st.sampled_from(_STARTS),
    st.dictionaries(st.sampled_from(_KEYS), _values, max_size=3),
)
_mutated = st.builds(
    lambda body, at, junk: body[: at % len(body)] + junk + body[at % len(body) + 1 :],
    _maps,
    st.integers(0, 200),
    st.binary(max_size=3),
)
bodies = st.binary(max_size=40) | _values.map(msgpack.packb) | _maps | _mutated
"""Noise, and near misses of real messages. A few are valid."""
