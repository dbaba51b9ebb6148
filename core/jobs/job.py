"""One admitted job, and what its two ends have said of it."""

import math
from dataclasses import dataclass, field
from typing import Literal

from apcd.core.jobs.durations import Duration
from apcd.core.jobs.menu import Menu, Option
from apcd.protocol.plans.program import Program
from apcd.protocol.wire.jobs import JobOrder, JobRequest, Outcome
from apcd.protocol.wire.replies import JobStatus


@dataclass(eq=False, slots=True)
class Job:
    name: str
    asker: str
    request: JobRequest
    option: Option
    duration: Duration
    asked_at: float
    version: int
    wanted: int
    menu: Menu | None = None
    """What it chose from. It chooses again if its route fails."""
    program: Program | None = None
    link_test_fraction: float = 0.0
    sessions: tuple[str, ...] = ()
    """Of its nodes' agents. One that takes over knows nothing of the job."""
    phase: Literal["offered", "waiting", "running"] = "offered"
    """Until it has an outcome."""
    named: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By end, the pairs that it was handed."""
    shared: tuple[str, ...] = ()
    full_since: float = math.inf
    """From when an end has had all that is wanted."""
    outcome: Outcome | None = None
    reason: str | None = None
    ended_at: float = math.inf
    unheard: set[str] = field(default_factory=set)
    """The ends that may have been handed more than they had named when it was cut short."""

    @property
    def ends(self) -> tuple[str, str]:
        return self.asker, self.request.partner

    @property
    def nodes(self) -> tuple[str, ...]:
        return self.option.route.nodes

    @property
    def told(self) -> tuple[str, ...]:
        """Its nodes, and those that only pause for it."""
        return tuple(dict.fromkeys((*self.nodes, *self.option.whole_nodes)))

    @property
    def deadline(self) -> float:
        return self.asked_at + self.request.within_s

    @property
    def left(self) -> Duration:
        part = 1.0 - len(self.shared) / self.request.pairs
        return Duration(*(part * each for each in self.duration))

    def take_names(self, end: str, pairs: tuple[str, ...]) -> None:
        self.named[end] = pairs
        own, theirs = (dict.fromkeys(self.named.get(each, ())) for each in self.ends)
        self.shared = tuple(name for name in own if name in theirs)

    def status(self, now: float) -> JobStatus:
        return JobStatus(
            name=self.name,
            nodes=self.nodes,
            request=self.request,
            state=self.outcome or self.phase,
            seconds=min(now, self.ended_at) - self.asked_at,
            reason=self.reason,
        )

    def order(self, now: float) -> JobOrder:
        return JobOrder(
            name=self.name,
            asker=self.asker,
            request=self.request,
            phase="ending" if self.unheard else "ended" if self.outcome else self.phase,
            left_s=max(self.deadline - now, 0.0),
            version=self.version,
            program=None if self.outcome else self.program,
            whole_nodes=self.option.whole_nodes,
            wanted=self.wanted,
            link_test_fraction=self.link_test_fraction,
            outcome=self.outcome,
            reason=self.reason,
            shared=self.shared if self.outcome else (),
        )
