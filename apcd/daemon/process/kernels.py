"""Telling the log about a slow start or reload."""

import structlog

from apcd.kernels import load_kernels

_log = structlog.get_logger()


def load_logged(*, streaming: bool) -> None:
    if problem := load_kernels(
        lambda: _log.info("compiling the planner, once: this takes up to half a minute"), streaming=streaming
    ):
        _log.warning("the kernels cannot be cached", error=problem)
