"""The simulation's queue of events, with a log of what caused the latest ones."""

from apcd.core.kernels.jit import helper, inlined
from apcd.core.kernels.records import Floats
from apcd.core.models.stream.state import LOGGED, Due, Stream

# An event is one number, so that the heap moves little: its serial number, which breaks ties, its subject and
# kind.
_SERIAL_SHIFT, _SUBJECT_SHIFT = 26, 3
KINDS, _SUBJECTS = 1 << _SUBJECT_SHIFT, 1 << _SERIAL_SHIFT - _SUBJECT_SHIFT


@inlined
def schedule(w: Stream, now: float, time: float, kind: int, subject: int, place: int) -> None:
    heap, at = w.heap, w.pending
    w.scheduled, w.pending = w.scheduled + 1, at + 1
    cause = w.causes[w.scheduled & LOGGED - 1]
    cause.delay_s, cause.serial, cause.place, cause.kind = time - now, w.present, place, kind
    while at > 0 and heap[(at - 1) >> 1].time_s > time:
        heap[at], at = heap[(at - 1) >> 1], (at - 1) >> 1
    heap[at].time_s, heap[at].event = time, w.scheduled << _SERIAL_SHIFT | subject << _SUBJECT_SHIFT | kind


@inlined
def _earlier(one: Due, other: Due) -> bool:
    return (one.time_s < other.time_s) | ((one.time_s == other.time_s) & (one.event < other.event))


@inlined
def next_event(w: Stream) -> tuple[float, int, int]:
    """Its time, kind and subject. Valid stages always have one."""
    heap, at = w.heap, 0
    now, found = heap[0].time_s, heap[0].event
    w.pending = size = w.pending - 1
    last = heap[size]
    while 2 * at + 1 < size:
        child = 2 * at + 1 + int(_earlier(heap[2 * at + 2], heap[2 * at + 1]))
        if not _earlier(heap[child], last):
            break
        heap[at], at = heap[child], child
    heap[at], w.present = last, found >> _SERIAL_SHIFT
    return now, found & KINDS - 1, (found >> _SUBJECT_SHIFT) & _SUBJECTS - 1


@helper
def critical_path(w: Stream, since: int, seconds: Floats) -> None:
    """Add up the delays that led to the present event, by their place and kind."""
    serial = w.present
    while serial > max(w.scheduled - LOGGED, since):
        cause = w.causes[serial & LOGGED - 1]
        seconds[cause.place, cause.kind] += cause.delay_s
        serial = cause.serial
