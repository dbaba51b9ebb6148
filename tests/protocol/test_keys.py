import pytest
import zmq
from zmq.auth import load_certificate

from apcd.protocol.errors import BusError
from apcd.protocol.wire import keys


def test_a_key_pair_is_private_readable_by_pyzmq_and_never_overwritten(tmp_path):
    public_file, secret_file = keys.write_key_pair(tmp_path / "keys" / "a.b")
    public, secret = load_certificate(secret_file)
    assert (
        zmq.curve_public(secret) == public == keys.public_key(public_file) == keys.public_key(public.decode())
    )
    assert secret not in public_file.read_bytes()
    assert secret_file.stat().st_mode & 0o077 == 0
    with pytest.raises(BusError, match="never overwritten"):
        keys.write_key_pair(tmp_path / "keys" / "a.b")
    assert keys.key_pair(secret_file) == (public, secret)


def test_the_wrong_file_is_named(tmp_path):
    public_file, _ = keys.write_key_pair(tmp_path / "a")
    (tmp_path / "notes").write_text("public-key = 5")
    causes = {
        public_file: "only a public key",
        tmp_path / "notes": "not a key file",
        tmp_path / "x": "no such file",
    }
    for file, cause in causes.items():
        with pytest.raises(BusError, match=cause):
            keys.key_pair(file)
