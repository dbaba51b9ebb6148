"""All that a run of the simulation keeps, as one record. Passing its arrays one by one doubles the time."""

import mmap
from typing import Annotated

from apcd.core.kernels.primitives import State
from apcd.core.kernels.records import Indices, Rows, dtype_of, view_of
from apcd.core.models.honours import MAX_STREAM_LINKS
from apcd.core.models.stream.stages import MAX_QUBITS, MAX_STEPS, Stage, Stages
from apcd.core.physics.hardware import LinkRow, Table
from apcd.protocol.plans.circuits import RoundNoise

ROOM = 1 << 16
"""For pairs, and for events that are still to come. It is four times the qubits of the largest plan."""
LOGGED = 1 << 15
"""The most events in one burst. A burst's deliveries, and the cause of each event, are kept."""


class Half:
    """One qubit of a pair."""

    ages_from_s: float
    waits_from_s: float
    status: int
    news: int
    """What it has heard of its chain, or 0."""
    far_pair: int
    """The pair at the other end of that chain."""
    joined: int
    """The half that it was swapped with."""


class Pair:
    state: State
    behind: State
    """That of the chain which ends at its left node."""
    parity_exposure: float
    phase_exposure: float
    step: int
    holds: int
    """How many halves and messages still need the record."""
    output: int
    """The pair that it becomes a part of. In a free record it is the next free one."""
    halves: Annotated[Rows[Half], 2]


class Side:
    """One end of a step's pairs, and the queue for one of its inputs."""

    aged_s: float
    """The sum over the qubits that were ``used`` since the warm-up."""
    used: int
    queued: int
    is_timed: bool


class Running:
    """A step: what its operation does, and what it has done."""

    gate_s: float
    """For a raw pair, the time of storing it."""
    news_s: float
    """A message's time from one end of its span to the other."""
    success: float
    kept: float
    noise: RoundNoise
    per_miss: float
    """For a raw pair: the inverse of the logarithm of an attempt's chance to fail."""
    draws: int
    made: int
    rounds: int
    passes: float
    """The sum of those rounds' chances."""
    expected: float
    """The pairs that its draws were to give."""
    worth_s: float
    """The time on the critical path that each of them took, up to the last burst."""
    sides: Annotated[Rows[Side], 2]


class Source:
    """A link."""

    step: int
    attempting: int
    busy: Annotated[Indices, 2]


class Delivery:
    state: State
    time_s: float
    lost_s: float


class Due:
    time_s: float
    event: int


class Cause:
    """Of an event."""

    delay_s: float
    serial: int
    """Of the event that scheduled it."""
    place: int
    """Its step or link."""
    kind: int


class Stream:
    scheduled: int
    present: int
    """The serial number of the event that is being handled."""
    pending: int
    free_pair: int
    new_pair: int
    deliveries: int
    lost_s: float
    """To bad luck, so far."""
    table: Annotated[Rows[LinkRow], MAX_STREAM_LINKS]
    sources: Annotated[Rows[Source], MAX_STREAM_LINKS]
    stages: Annotated[Rows[Stage], MAX_STEPS]
    steps: Annotated[Rows[Running], MAX_STEPS]
    queues: Annotated[Indices, MAX_STEPS, 2, MAX_QUBITS]
    """For each step and side, the halves that wait, oldest first."""
    pairs: Annotated[Rows[Pair], ROOM]
    delivered: Annotated[Rows[Delivery], LOGGED]
    heap: Annotated[Rows[Due], ROOM]
    causes: Annotated[Rows[Cause], LOGGED]
    """By serial number, in a ring."""


def new_state(table: Table, stages: Stages) -> Rows[Stream]:
    """One record. Only the pages that a run touches take memory."""
    state = view_of(Stream, mmap.mmap(-1, dtype_of(Stream).itemsize, access=mmap.ACCESS_COPY))
    state["table"][0, : len(table)], state["stages"][0, : len(stages)] = table, stages
    return state
