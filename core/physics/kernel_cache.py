"""Numba's disk cache, made so that a damaged or unwritable one costs a compile and no more."""

import contextlib
import hashlib
import pickle
import tempfile
from collections.abc import Callable
from typing import Any

from numba.core import caching, serialize

_TRIAL_BYTES = 1 << 18

_must_save = False


def enable(kernel: Any) -> None:
    try:
        kernel._cache = cache = _Cache(kernel.py_func)
        if _must_save:
            with tempfile.TemporaryFile(dir=cache.cache_path) as trial:
                trial.write(bytes(_TRIAL_BYTES))
    except (RuntimeError, OSError):  # No folder is writable.
        if _must_save:
            raise


def insist_on_saving() -> None:
    """For a process that compiles only to fill the cache, and so should fail as soon as it cannot."""
    global _must_save
    _must_save = True


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving first reads the index, which may be damaged in any way.
            if _must_save:
                raise


class _CheckedFiles:
    """Numba never syncs its files, and would run whatever machine code a power cut has left in them."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: object, data: object) -> None:
        # With its key, because the index is written first and may come to name an older file.
        content = serialize.dumps((key, data))
        self._files.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> Any:
        try:
            if (stored := self._files.load(key)) is None:
                return None
            digest, content = stored
            if hashlib.sha256(content).digest() != digest:
                return None
            its_key, data = pickle.loads(content)
        except Exception:  # Unpickling can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None
        return data if its_key == key else None
