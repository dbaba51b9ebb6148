"""Loading the kernels. Those that are not cached are compiled in two other processes.

That uses two cores, and the compiler never gives its memory back, which matters in a daemon.
"""

import subprocess
import sys
from collections.abc import Callable

_FILL_CACHE = """
from apcd.core.physics import kernel_cache
kernel_cache.insist_on_saving()
from apcd.core.engine.kernels import HALVES
HALVES[{}]()
"""


class _NotCachedError(Exception):
    pass


def load_kernels(on_compile: Callable[[], object]) -> str | None:
    """Return why the kernels cannot be cached, if they cannot. They are then compiled in this process."""
    from apcd.core.engine.kernels import HALVES, warm_up

    try:
        warm_up(on_compile=_interrupt)
    except _NotCachedError:
        on_compile()
        children = [_fill_cache(half) for half in range(len(HALVES))]
        errors = [child.communicate()[1] for child in children]
        warm_up()
        for child, error in zip(children, errors, strict=True):
            if child.returncode:
                return error.decode(errors="replace").strip().rpartition("\n")[2]
    return None


def _fill_cache(half: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-P", "-c", _FILL_CACHE.format(half)]
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )


def _interrupt() -> None:
    raise _NotCachedError
