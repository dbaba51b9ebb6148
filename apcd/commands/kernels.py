"""Telling the user about the one slow start."""

import sys

from apcd.kernels import load_kernels


def prepare_kernels(*, streaming: bool = False) -> None:
    problem = load_kernels(
        lambda: _say("compiling the planner, once: this can take half a minute"), streaming=streaming
    )
    if problem:
        _say(f"the kernels cannot be cached, so the next start will be slow too: {problem}")


def _say(text: str) -> None:
    print(f"apcd: {text}", file=sys.stderr, flush=True)
