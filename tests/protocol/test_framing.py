import contextlib
import math
import subprocess
import sys

import msgpack
import pytest
from hypothesis import given, settings, strategies as st

from apcd.protocol.errors import MalformedError
from apcd.protocol.wire.framing import decode_request, decode_telemetry, topic
from apcd.protocol.wire.requests import ChangePath
from tests.malformed import BAD_TELEMETRY, bodies


def test_telemetry_carries_only_the_keys_that_were_sent():
    body = msgpack.packb({"v": 1, "link": "é b", "ts": 5, "loss_db": 3, "up": False})
    message = decode_telemetry(["telemetry/é b/".encode(), body])
    assert (message.link, message.ts, message.values) == ("é b", 5.0, {"loss_db": 3.0, "up": False})


@pytest.mark.parametrize(("frames", "cause"), BAD_TELEMETRY.values(), ids=BAD_TELEMETRY)
def test_bad_telemetry_is_refused_with_a_short_cause(frames, cause):
    with pytest.raises(MalformedError, match=cause) as refusal:
        decode_telemetry(frames)
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "not msgpack"),
        (b"\x91" * 100_000 + b"\x00", "not msgpack"),
        (b"\xdd\xff\xff\xff\xff", "not msgpack"),
        (b"\x81\x90\x00", "not msgpack"),
        (b"\x81" + msgpack.packb("a") + b"\x91" * 20 + b"\x00", "nested more than 8"),
        (msgpack.packb({"v": 1, "op": "snapshot", "paths": [[0] * 200] * 200}), "more than 20000 items"),
        (b"\x00" * (2**20 + 1), "the limit is 1048576"),
        (msgpack.packb([1]), "must be a msgpack map"),
        (msgpack.packb({"op": "snapshot"}), "v must be 1"),
        (msgpack.packb({"v": 1, "op": "dance"}), "op must be one of snapshot, status, "),
        (msgpack.packb({"v": 1, "op": "remove"}), "path"),
    ],
    ids=range(11),
)
def test_a_bad_request_is_refused_with_its_cause(body, cause):
    with pytest.raises(MalformedError, match=cause):
        decode_request(body)


def test_a_request_is_typed():
    body = msgpack.packb({"v": 1, "op": "change", "path": "ac", "changes": {"weight": 2}})
    assert decode_request(body) == ChangePath(path="ac", changes={"weight": 2})


@settings(max_examples=150)
@given(bodies)
def test_whatever_passes_is_in_range_and_all_else_is_malformed(body):
    with contextlib.suppress(MalformedError):
        decode_request(body)
    with contextlib.suppress(MalformedError):
        values = decode_telemetry([b"telemetry/a-b/", body]).values
        assert all(math.isfinite(value) and value >= 0 for key, value in values.items() if key != "bell")


@given(st.integers(0, 99))
def test_a_topic_is_no_prefix_of_another(digits):
    assert not topic("node", f"node1{digits}").startswith(topic("node", "node1"))


def test_a_node_loads_no_numerical_library():
    code = "import sys, apcd.protocol; print(*{'numba', 'numpy', 'networkx'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
