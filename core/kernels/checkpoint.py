"""Where a search can be ended from outside: before each call of a kernel."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any


class _Thread(threading.local):
    check: Callable[[], None] | None = None


_thread = _Thread()


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """Within the block, this thread calls ``check`` before each kernel. It may raise."""
    before, _thread.check = _thread.check, check
    try:
        yield
    finally:
        _thread.check = before


def with_checkpoint(compiled: Any) -> Callable[..., Any]:
    @wraps(compiled, updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _thread.check:
            _thread.check()
        return compiled(*arguments, **keywords)

    return call
