"""How kernels are compiled and cached.

Kernels allocate nothing: callers hand them their arrays. That lets Numba drop reference counting,
which would otherwise dominate the inner loops.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from apcd.core.kernels import cache, checkpoint
from apcd.protocol.plans import circuits, maps

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_FOLDERS = ("core/kernels", "core/physics", "core/models", "core/search", "protocol/plans")


def _options() -> dict[str, Any]:
    """Two of them only save time, and are not documented, so a Numba may lack them."""
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    savings = {"_nrt": False, "no_cfunc_wrapper": True}
    return {"error_model": "numpy", **{name: on for name, on in savings.items() if hasattr(known, name)}}


_OPTIONS = _options()


def _digest_of_sources() -> str:
    root = Path(__file__).parents[2]
    files = [file for folder in _KERNEL_FOLDERS for file in sorted((root / folder).rglob("*.py"))]
    sources = b"".join(file.read_bytes() for file in files)
    return hashlib.sha256(sources).hexdigest()[:12] + "_checked" * bool(numba.config.BOUNDSCHECK)


_DIGEST = _digest_of_sources()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk, and releases the GIL."""
    return cast(Function, checkpoint.with_checkpoint(_compiled(function, nogil=True)))


def brief_kernel(function: Function) -> Function:
    """A kernel for which giving the GIL up would cost more than the work."""
    return cast(Function, _compiled(function, nogil=False))


def _compiled(function: Function, *, nogil: bool) -> Any:
    # Numba keys its cache by name and misses an edit to a callee in another file.
    function.__qualname__ += f"_{_DIGEST}"
    cache.enable(compiled := numba.njit(nogil=nogil, **_OPTIONS)(function))
    return compiled


def helper(function: Function) -> Function:
    """Let kernels call a function. For Python it stays as it is."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper of an inner loop, where passing the arguments would cost more than the work."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


for _map in (
    maps.werner,
    circuits.turned,
    circuits.in_memory,
    circuits.out_of_step,
    circuits.accepted,
    maps.normalised,
    maps.parity,
    maps.misread,
    maps.swap,
    maps.depolarize,
    maps.decohere,
    maps.age,
):
    inlined(_map)
helper(circuits.checked)
helper(circuits.selected)
helper(maps.single_click)
helper(maps.binary_entropy)
helper(maps.secret_fraction)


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
