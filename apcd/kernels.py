"""Loading the kernels. Those that are not cached are compiled in other processes.

That uses two cores, and the compiler never gives its memory back, which matters in a daemon.
"""

import contextlib
import subprocess
import sys
from collections.abc import Callable

_FILL_CACHE = """
from apcd.core.kernels import cache
cache.insist_on_saving()
from apcd.core.engine.kernels import PARTS
PARTS[{}]()
"""


class _NotCachedError(Exception):
    pass


def load_kernels(
    on_compile: Callable[[], object], *, streaming: bool = False, work: Callable[[], object] | None = None
) -> str | None:
    """Return why the kernels cannot be cached, if they cannot. They are then compiled in this process.

    ``work`` is run in place of loading them all, and is cut short if it needs one that is not cached.
    """
    from apcd.core.engine.kernels import PARTS
    from apcd.core.kernels.jit import on_first_compile

    parts = PARTS if streaming else PARTS[:-1]
    try:
        with on_first_compile(_interrupt):
            for part in [work] if work else parts:
                part()
    except _NotCachedError:
        on_compile()
        children: list[subprocess.Popen[bytes]] = []
        with contextlib.suppress(OSError):  # What no other process compiles, this one does.
            children += map(_fill_cache, range(len(parts)))
        errors = [child.communicate()[1] for child in children]
        for part in parts:
            part()
        for child, error in zip(children, errors, strict=True):
            if child.returncode:
                return error.decode(errors="replace").strip().rpartition("\n")[2]
    return None


def _fill_cache(part: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-c", _FILL_CACHE.format(part)]
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )


def _interrupt() -> None:
    raise _NotCachedError
