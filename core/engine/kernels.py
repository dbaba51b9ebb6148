"""The compiled code that the engine needs."""

from collections.abc import Callable

from apcd.core.engine.estimation import filters
from apcd.core.physics.jit import on_first_compile
from apcd.core.search import planner


def warm_up(on_compile: Callable[[], object] = lambda: None) -> None:
    """Load it all. ``on_compile`` is called if some is not cached and must be compiled."""
    with on_first_compile(on_compile):
        planner.warm_up()
        filters.update(filters.new_bank(0.0, 1.0), 0.0, 0.0, 0.0, 1.0, 1.0, 1.0)
