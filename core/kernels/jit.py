"""How kernels are compiled and cached.

Kernels allocate nothing: callers hand them their arrays. That lets Numba drop reference counting,
which would otherwise dominate the inner loops.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from apcd.core import physics

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def _digest_of_sources() -> str:
    folder = Path(__file__).parent
    shared = [folder.parent / f"{name}.py" for name in ("physics", "hardware", "program")]
    sources = b"".join(file.read_bytes() for file in [*sorted(folder.glob("*.py")), *shared])
    return hashlib.sha256(sources).hexdigest()[:12]


_DIGEST = _digest_of_sources()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    # Numba keys its cache by name and misses an edit to a callee in another file.
    function.__qualname__ += f"_{_DIGEST}"
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable.
        return cast(Function, numba.njit(**options)(function))


def helper(function: Function) -> Function:
    """Let kernels call a function. For Python it stays as it is."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper of an inner loop, where passing the arguments would cost more than the work."""
    return cast(Function, register_jitable(no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function))


for _map in (
    physics.werner,
    physics.prepare,
    physics.purify,
    physics.swap,
    physics.depolarize,
    physics.decohere,
    physics.age,
):
    inlined(_map)
helper(physics.binary_entropy)
helper(physics.secret_fraction)


@contextmanager
def on_first_compile(notify: Callable[[], object]) -> Iterator[None]:
    """Call ``notify`` once if, within the block, a kernel is not found in the cache."""
    pending = [notify]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            while pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
