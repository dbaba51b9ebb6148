"""Loading the planner's kernels into a process that is to stay small for months."""

import subprocess
import sys

import structlog

_FILL_CACHE = """
from apcd.core.physics import kernel_cache
kernel_cache.insist_on_saving()
from apcd.core.engine.kernels import warm_up
warm_up()
"""


class _NotCachedError(Exception):
    pass


def load_kernels() -> None:
    # No kernel needs SciPy, but Numba would import it wherever it is installed.
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
    from apcd.core.engine.kernels import warm_up

    try:
        warm_up(on_compile=_interrupt)
    except _NotCachedError:
        structlog.get_logger().info("compiling the planner, once: this takes up to half a minute")
        # Elsewhere, because the compiler never gives its memory back. If that fails, it is done here.
        command = [sys.executable, "-P", "-c", _FILL_CACHE]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        if done.returncode:
            error = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            structlog.get_logger().warning("the kernels cannot be cached", error=error)
        warm_up()


def _interrupt() -> None:
    raise _NotCachedError
