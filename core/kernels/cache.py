"""Numba's disk cache, made so that a damaged or unwritable one costs a compile and no more.

This relies on names that Numba keeps private. A version that lacks them costs a compile too.
"""

import contextlib
import hashlib
import pickle
import tempfile
from typing import Any

_TRIAL_BYTES = 1 << 18
"""About the size of a compiled kernel."""

_must_save = False


def enable(kernel: Any) -> None:
    try:
        from numba.core import caching
        from numba.core.runtime import rtsys

        def load(signature: object, context: object) -> object:
            """Numba's own would first import the whole compiler, and SciPy."""
            rtsys.initialize(context)
            return cache._load_overload(signature, context)

        cache: Any = caching.FunctionCache(kernel.py_func)
        cache._cache_file = _CheckedFiles(cache._cache_file)
        cache.load_overload = _or_nothing(load)
        if _must_save:
            with tempfile.TemporaryFile(dir=cache.cache_path) as trial:
                trial.write(bytes(_TRIAL_BYTES))
        else:
            cache.save_overload = _or_nothing(cache.save_overload)
        kernel._cache = cache
    except Exception:  # No folder is writable, or Numba has changed.
        if _must_save:
            raise


def insist_on_saving() -> None:
    """For a process that compiles only to fill the cache, and so should fail as soon as it cannot."""
    global _must_save
    _must_save = True


def _or_nothing(call: Any) -> Any:
    def guarded(*arguments: object) -> object:
        with contextlib.suppress(Exception):  # The index may be damaged in any way.
            return call(*arguments)
        return None

    return guarded


class _CheckedFiles:
    """Numba never syncs its files, and would run whatever machine code a power cut has left in them."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: object, data: object) -> None:
        from numba.core import serialize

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
            self.flush()
            return None
        return data if its_key == key else None
