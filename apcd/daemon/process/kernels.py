"""Loading the planner's kernels into a process that is to stay small for months."""

import subprocess
import sys

import structlog


class _NotCachedError(Exception):
    pass


def load_kernels() -> None:
    # No kernel needs SciPy, but Numba would import it wherever it is installed.
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
    from apcd.core.search.planner import warm_up

    try:
        warm_up(on_compile=_interrupt)
    except _NotCachedError:
        structlog.get_logger().info("compiling the planner, once: this takes up to half a minute")
        # Elsewhere, because the compiler never gives its memory back. If that fails, it is done here.
        command = [sys.executable, "-P", "-c", "from apcd.core.search.planner import warm_up; warm_up()"]
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        warm_up()


def _interrupt() -> None:
    raise _NotCachedError
