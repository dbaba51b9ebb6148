"""The simulation's queue of events, with a log of what caused the latest ones."""

from apcd.core.physics.hardware import Table
from apcd.core.physics.jit import helper, inlined
from apcd.core.streaming.work import LOGGED, PENDING, PRESENT, SCHEDULED, Work

# An entry of the heap is one number: the event's serial number, which breaks ties, its subject and its kind.
_SERIAL_SHIFT, _SUBJECT_SHIFT = 26, 3
_SUBJECTS = 1 << _SERIAL_SHIFT - _SUBJECT_SHIFT
_CAUSE_SHIFT = 16


@helper
def schedule(w: Work, now: float, time: float, kind: int, subject: int, place: int) -> None:
    times, entries, counts = w.times, w.entries, w.counts
    counts[SCHEDULED] += 1
    serial, at = counts[SCHEDULED], counts[PENDING]
    counts[PENDING] += 1
    w.delays[serial & LOGGED - 1] = time - now
    w.causes[serial & LOGGED - 1] = counts[PRESENT] << _CAUSE_SHIFT | place << _SUBJECT_SHIFT | kind
    while at > 0 and times[(at - 1) >> 1] > time:
        times[at], entries[at] = times[(at - 1) >> 1], entries[(at - 1) >> 1]
        at = (at - 1) >> 1
    times[at], entries[at] = time, serial << _SERIAL_SHIFT | subject << _SUBJECT_SHIFT | kind


@inlined
def _earlier(time: float, entry: int, other_time: float, other: int) -> bool:
    return (time < other_time) | ((time == other_time) & (entry < other))


@inlined
def next_event(w: Work) -> tuple[float, int, int]:
    """Its time, kind and subject. Valid stages always have one."""
    times, entries, counts = w.times, w.entries, w.counts
    now, found = times[0], entries[0]
    counts[PENDING] -= 1
    size, at = counts[PENDING], 0
    time, entry = times[size], entries[size]
    while 2 * at + 1 < size:
        left = 2 * at + 1
        child = left + int(_earlier(times[left + 1], entries[left + 1], times[left], entries[left]))
        if not _earlier(times[child], entries[child], time, entry):
            break
        times[at], entries[at], at = times[child], entries[child], child
    times[at], entries[at] = time, entry
    counts[PRESENT] = found >> _SERIAL_SHIFT
    return now, found & 7, (found >> _SUBJECT_SHIFT) & _SUBJECTS - 1


@helper
def critical_path(w: Work, since: int, seconds: Table) -> None:
    """Add up the delays that led to the present event, by their place and kind."""
    serial = w.counts[PRESENT]
    while serial > max(w.counts[SCHEDULED] - LOGGED, since):
        cause = w.causes[serial & LOGGED - 1]
        seconds[cause % (1 << _CAUSE_SHIFT) >> _SUBJECT_SHIFT, cause & 7] += w.delays[serial & LOGGED - 1]
        serial = cause >> _CAUSE_SHIFT
