"""All that a run of the simulation keeps, as one record. Passing its arrays one by one doubles the time."""

import mmap
from typing import Protocol, cast

import numpy as np

from apcd.core.physics import hardware as hw
from apcd.core.physics.hardware import Indices, Table
from apcd.core.plans.fallbacks import MAX_STREAM_LINKS
from apcd.core.streaming.stages import COLUMNS, MAX_QUBITS, MAX_STEPS, Stages

ROOM = 1 << 16
"""For pairs, and for events that are still to come."""
LOGGED = 1 << 15
"""The most events in one burst. A burst's deliveries, and the cause of each event, are kept."""

PAIR_NUMBERS, PAIR_INDICES, STEP_NUMBERS, STEP_INDICES = 10, 11, 14, 9
SCHEDULED, PENDING, PRESENT, FREE_PAIR, NEW_PAIR, DELIVERIES, COUNTS = range(7)


class Work(Protocol):
    counts: Indices
    table: Table
    code: Indices
    cutoffs: Table
    step_numbers: Table
    step_indices: Indices
    queues: Indices
    """For each step and side, the halves that wait, oldest first."""
    numbers: Table
    indices: Indices
    behind: Table
    """For each pair, the state of the chain that ends at its left node."""
    delivered: Table
    """The Bell weights and the time of each pair."""
    times: Table
    entries: Indices
    """With ``times``, the heap of events."""
    delays: Table
    causes: Indices
    """By serial number, in a ring: the event that scheduled it, its step or link, and its kind."""


_RECORD = np.dtype(
    [
        ("counts", "i8", (COUNTS,)),
        ("table", "f8", (MAX_STREAM_LINKS, hw.COLUMNS)),
        ("code", "i8", (MAX_STEPS, COLUMNS)),
        ("cutoffs", "f8", (MAX_STEPS,)),
        ("step_numbers", "f8", (MAX_STEPS, STEP_NUMBERS)),
        ("step_indices", "i8", (MAX_STEPS, STEP_INDICES)),
        ("queues", "i8", (MAX_STEPS, 2, MAX_QUBITS)),
        ("numbers", "f8", (ROOM, PAIR_NUMBERS)),
        ("indices", "i8", (ROOM, PAIR_INDICES)),
        ("behind", "f8", (ROOM, 4)),
        ("delivered", "f8", (LOGGED, 5)),
        ("times", "f8", (ROOM,)),
        ("entries", "i8", (ROOM,)),
        ("delays", "f8", (LOGGED,)),
        ("causes", "i8", (LOGGED,)),
    ],
    align=True,
)


def new_work(table: Table, stages: Stages) -> Work:
    """Only the pages that a run touches take memory."""
    pages = mmap.mmap(-1, _RECORD.itemsize, access=mmap.ACCESS_COPY)
    work = cast(Work, np.frombuffer(pages, _RECORD).view(np.recarray)[0])
    work.table[: len(table)] = table
    work.code[: len(stages.code)], work.cutoffs[: len(stages.code)] = stages
    return work
