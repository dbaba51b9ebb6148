"""Telling the user about the one slow start."""

from apcd.kernels import load_kernels
from apcd.terminal import warn


def prepare_kernels(*, streaming: bool = False) -> None:
    problem = load_kernels(
        lambda: warn("compiling the planner, once: this can take half a minute"), streaming=streaming
    )
    if problem:
        warn(f"the kernels cannot be cached, so the next start will be slow too: {problem}")
