"""Collecting garbage without stalling the event loop."""

import gc
import sys

_GROWTH = 2.0  # Less would bring more pauses, and more would waste memory.


class GarbageCollector:
    """Takes over from Python's, whose full collections visit every cached frontier and all of Numba.

    Only what is new since the last tick is visited. An older object is still freed by its reference count,
    and for older cycles there is a full collection whenever the heap has doubled.
    """

    def __init__(self) -> None:
        gc.disable()
        gc.freeze()
        self.accept_heap()

    def accept_heap(self) -> None:
        """Its present size is not down to garbage."""
        self._most_blocks = _GROWTH * sys.getallocatedblocks()

    def tick(self) -> None:
        if has_doubled := sys.getallocatedblocks() > self._most_blocks:
            gc.unfreeze()
        gc.collect()
        gc.freeze()
        if has_doubled:
            self.accept_heap()
