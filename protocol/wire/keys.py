"""CURVE keys, in ZeroMQ's certificate files."""

import os
import struct
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from apcd.protocol.errors import BusError

_KEY_LENGTH = 40


def is_key(text: str) -> bool:
    """Whether ``text`` is a key in Z85."""
    try:
        return len(text) == _KEY_LENGTH and len(z85.decode(text.encode("ascii"))) == 32
    except (KeyError, ValueError, struct.error):
        return False


def public_key(key_or_file: str | os.PathLike[str]) -> bytes:
    """A public key, given itself or a file that holds it."""
    if isinstance(key_or_file, str) and is_key(key_or_file) and not Path(key_or_file).exists():
        return key_or_file.encode()
    return _load(key_or_file)[0]


def key_pair(file: str | os.PathLike[str]) -> tuple[bytes, bytes]:
    """The public and the secret key of a ``.key_secret`` file."""
    secret = _load(file)[1]
    if secret is None:
        raise BusError(f"{file} holds only a public key: give the .key_secret file")
    return zmq.curve_public(secret), secret


def write_key_pair(stem: Path) -> tuple[Path, Path]:
    """Write a new pair to ``STEM.key`` and ``STEM.key_secret``, which only its owner may read."""
    public_file, secret_file = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for file in (public_file, secret_file):
        if file.exists():
            raise BusError(f"{file} exists, and a key is never overwritten: choose another name")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    certificate = f'metadata\ncurve\n    public-key = "{public}"\n'
    _create(secret_file, f'{certificate}    secret-key = "{secret}"\n', 0o600)
    _create(public_file, certificate, 0o644)
    return public_file, secret_file


def _create(file: Path, text: str, mode: int) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as stream:
            stream.write(text)
    except OSError as error:
        raise BusError(f"{file} cannot be written: {error.strerror}") from None


def _load(file: str | os.PathLike[str]) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(file)
    except OSError as error:
        raise BusError(f"key file {file} cannot be read: {error.strerror or 'no such file'}") from None
    except (ValueError, IndexError):
        public, secret = b"", None
    if not all(is_key(key.decode("latin-1")) for key in (public, secret or public)):
        raise BusError(f"{file} is not a key file: make one with `apcd keygen`")
    return public, secret
