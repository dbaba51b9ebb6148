"""Whether a job is admitted and with which plan, or else what could be had."""

import math
from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import structs

from apcd.core.jobs.durations import Duration, around, in_turn
from apcd.core.jobs.job import Job
from apcd.core.jobs.menu import Option
from apcd.core.routing.pace import Pace
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.jobs import MAX_WITHIN_S, JobRequest

START = Duration(0.02)
"""The messages that start and end a job."""
SAVED_UP_S = 60.0
"""Jobs may take at once what a path with a least rate can spare in this time."""


@dataclass(slots=True)
class Reserve:
    """The time that a path with a ``min_rate_hz`` can give to jobs."""

    path: str
    claim: frozenset[str]
    spare: float
    """As a part of all time."""
    saved_s: float = math.inf


class Choice(NamedTuple):
    option: Option
    duration: Duration
    end_s: float
    """By when it is likely to be done, behind the jobs that are ahead of it."""
    short_path: str | None
    """One whose least rate it would take from."""


class Admission(NamedTuple):
    """``queue`` has the jobs that have not ended, in their order. ``doubt`` is that of the links' rates."""

    options: Sequence[Option]
    queue: Sequence[Job]
    reserves: Collection[Reserve]
    doubt: float
    waited_s: float
    """Since the request came."""
    now: float

    def choose(self, request: JobRequest) -> Choice:
        """The one that ends first. Raises ``RefusedError`` if none is in time."""
        choices = self._choices(request)
        if fitting := _fitting(choices, request):
            return fitting[0]
        if not choices:
            raise RefusedError(self._out_of_reach(request) + self._fewer(request), "unsupported")
        best, alone_s = choices[0], min(self._end_s(request, one.option, one.duration) for one in choices)
        if alone_s == math.inf:
            cause = "the job is not likely to finish between two calibrations, and no pair outlasts one"
            raise RefusedError(cause + self._fewer(request), "unsupported")
        if alone_s > request.within_s:
            cause = (
                f"the job needs {_up(best.end_s)} s to be likely to finish, and has {request.within_s:g} s"
            )
            raise RefusedError(cause + self._fewer(request), "no_time")
        cause = f"behind other jobs it needs {_up(best.end_s)} s, and has {request.within_s:g} s"
        if best.short_path:
            cause = f"the job would take from the min_rate_hz of path {best.short_path!r}"
        raise RefusedError(cause + self._fewer(request), "no_resources")

    def _choices(self, request: JobRequest) -> list[Choice]:
        choices, quickest = [], dict[frozenset[str], tuple[float, Option, Duration]]()
        for option in self._with_room(request):
            if duration := option.rated(request, self.doubt)[1]:
                seconds = duration.at_most_s()
                if option.claim not in quickest or seconds < quickest[option.claim][0]:
                    quickest[option.claim] = (seconds, option, duration)
        for claim, (_, option, duration) in quickest.items():
            end_s = self._end_s(request, option, duration, *self._ahead(claim, request.priority))
            choices.append(Choice(option, duration, end_s, self._short_path(request, option, duration)))
        return sorted(choices, key=lambda choice: choice.end_s)

    def _end_s(self, request: JobRequest, option: Option, own: Duration, *ahead: Duration) -> float:
        work_s, windows = in_turn((START, own, *ahead)).at_most_s(), option.windows
        if not windows:
            return self.waited_s + work_s
        pace = Pace.of(option.plan, option.route.by_name)
        held_s = own.at_most_s() if request.together and request.pairs > 1 else 0.0
        free_s = around(windows, self.now, work_s - held_s, pace, unbroken=False)
        if held_s and free_s < math.inf:
            free_s += around(windows, self.now + free_s, held_s, pace, unbroken=True)
        return self.waited_s + free_s

    def _with_room(self, request: JobRequest) -> list[Option]:
        return [one for one in self.options if not request.together or one.most_held >= request.pairs]

    def _ahead(self, claim: frozenset[str], priority: int) -> list[Duration]:
        """The jobs that it waits for, and those that they wait for, as if none of them ran side by side."""
        found = []
        for job in reversed(self.queue):
            if job.request.priority >= priority and not claim.isdisjoint(job.option.claim):
                claim |= job.option.claim
                found += [START, job.left]
        return found

    def _short_path(self, request: JobRequest, option: Option, duration: Duration) -> str | None:
        for reserve in self.reserves:
            if not option.claim.isdisjoint(reserve.claim):
                others = (job.left for job in self.queue if not reserve.claim.isdisjoint(job.option.claim))
                work_s = self._end_s(request, option, duration, *others) - self.waited_s
                if (1.0 - reserve.spare) * work_s > reserve.saved_s:
                    return reserve.path
        return None

    def _out_of_reach(self, request: JobRequest) -> str:
        if not (options := self._with_room(request)):
            return f"the two ends cannot hold {request.pairs} pairs at once"

        def reached(option: Option) -> tuple[bool, float]:
            floor = math.floor(1e3 * option.rated(request, self.doubt)[0]) / 1e3
            duration = option.rated(structs.replace(request, fidelity=floor), self.doubt)[1]
            return duration is not None and self._end_s(request, option, duration) <= MAX_WITHIN_S, floor

        _, best = max(map(reached, options))
        held = f" with {request.pairs} pairs held together" if request.together and request.pairs > 1 else ""
        return f"no plan reaches a fidelity of {request.fidelity:g}{held}: the best is {best:g}"

    def _fewer(self, request: JobRequest) -> str:
        def is_refused(pairs: int) -> bool:
            return not _fitting(self._choices(structs.replace(request, pairs=pairs)), request)

        most = bisect_left(range(1, request.pairs), True, key=is_refused)
        return f"; {most} of the {request.pairs} pairs could be had" if most else ""


def _fitting(choices: list[Choice], request: JobRequest) -> list[Choice]:
    return [one for one in choices if one.end_s <= request.within_s and not one.short_path]


def _up(seconds: float) -> str:
    """Rounded so that asking for it succeeds."""
    return f"{float(f'{1.01 * seconds:.3g}'):g}"
