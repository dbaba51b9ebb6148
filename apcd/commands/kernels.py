"""Telling the user about the one slow start."""

import gc
from collections.abc import Callable
from functools import partial

from apcd.kernels import load_kernels
from apcd.terminal import warn


def prepare_kernels(*, streaming: bool = False, work: Callable[[], object] | None = None) -> None:
    announce = partial(warn, "compiling the planner, once: this can take half a minute")
    problem = load_kernels(announce, streaming=streaming, work=work)
    gc.freeze()  # Or each full collection, and the exit, visits all of Numba.
    if problem:
        warn(f"the kernels cannot be cached, so the next start will be slow too: {problem}")
