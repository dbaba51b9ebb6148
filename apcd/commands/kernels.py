"""Telling the user about the one slow start."""

import sys
from contextlib import AbstractContextManager

from apcd.core.physics.jit import on_first_compile
from apcd.core.search.planner import warm_up


def _announce() -> None:
    print(
        "apcd: compiling kernels that are not cached yet; this can take half a minute",
        file=sys.stderr,
        flush=True,
    )


def announcing_compile() -> AbstractContextManager[None]:
    return on_first_compile(_announce)


def prepare_kernels() -> None:
    warm_up(on_compile=_announce)
