import json

import msgpack
import pytest
from jsonschema import Draft202012Validator

from apcd.protocol.errors import MalformedError
from apcd.protocol.wire.framing import decode_request, decode_telemetry
from apcd.tools.interop.schemas import NAMES, schema
from tests.helpers import ROOT, run_apcd


def contents(folder):
    return {file.name: json.loads(file.read_bytes()) for file in folder.iterdir()}


def test_the_published_schemas_are_those_of_the_message_types(tmp_path):
    assert run_apcd("schema", "--output", tmp_path).returncode == 0
    assert contents(ROOT / "docs" / "schemas") == contents(tmp_path), "run: apcd schema -o docs/schemas"


@pytest.mark.parametrize("name", NAMES)
def test_each_is_a_json_schema_that_refuses_an_empty_map(name):
    Draft202012Validator.check_schema(schema(name))
    assert not Draft202012Validator(schema(name)).is_valid({})


@pytest.mark.parametrize(
    ("name", "body", "valid"),
    [
        ("telemetry", {"v": 1, "link": "l", "f0": 1, "ts": None}, True),
        ("telemetry", {"link": "l", "f0": 0.9}, False),
        ("telemetry", {"v": 1, "link": "l", "f0": 1.1}, False),
        ("telemetry", {"v": 1, "link": "l", "f0": None}, False),
        ("telemetry", {"v": 1, "link": "l", "bell": [0.5, 0.5]}, False),
        ("telemetry", {"v": 1, "link": "l", "fidelity": 0.9}, False),
        ("request", {"v": 1, "op": "snapshot"}, True),
        ("request", {"op": "snapshot"}, False),
        ("request", {"v": 2, "op": "snapshot"}, False),
        ("request", {"v": 1, "op": "join", "node": "a"}, False),
        ("request", {"v": 1, "op": "history", "limit": 0}, False),
    ],
)
def test_the_schema_and_the_daemons_decoder_agree(name, body, valid):
    try:
        packed = msgpack.packb(body)
        decoded = decode_request(packed) if name == "request" else decode_telemetry([b"telemetry/l/", packed])
    except MalformedError:
        decoded = None
    assert Draft202012Validator(schema(name)).is_valid(body) == (decoded is not None) == valid


def test_a_plan_is_described_down_to_its_steps_and_may_gain_keys():
    definitions = schema("plan")["$defs"]
    assert set(definitions["Swap"]["required"]) == {"op", "node", "left", "right", "cutoff_s"}
    assert not any("additionalProperties" in definition for definition in definitions.values())


def test_the_command_prints_one_and_suggests_a_name():
    assert json.loads(run_apcd("schema", "node").stdout) == schema("node")
    result = run_apcd("schema", "hartbeat")
    assert result.returncode == 2
    assert "did you mean 'heartbeat'" in result.stderr
