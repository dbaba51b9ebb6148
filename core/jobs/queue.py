"""The state machine of all jobs: requests, news and the time go in, and each node's orders come out.

Jobs are ordered by priority, and then by admission. One runs while no accepted job before it claims any of
the same, so none is ever held up by a later one of its priority. Call ``advance`` before every other input.
"""

import math
from bisect import insort
from collections.abc import Callable, Iterable, Sequence

from apcd.core.jobs.admission import SAVED_UP_S, Admission, Reserve
from apcd.core.jobs.job import Job
from apcd.core.jobs.menu import Option
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.jobs import MAX_JOB_PAIRS, MAX_JOBS, JobNews, JobOrder, JobRequest, Outcome

MAX_QUEUE = 256  # In the whole network. Each admission looks at them all.
_LAST_CHANCE = 1.645  # In deviations: 95%. An offer that is less likely than that to be in time is withdrawn.
_NEWS_GAP_S = 0.5  # The two ends name their last pair within this time, unless one has missed it.
_KEPT_S = 30.0  # For an end that has not closed a job. It asks about once a second.


class JobQueue:
    """``ended`` is told of each job that ends."""

    def __init__(self, ended: Callable[[Job], None], now: float) -> None:
        self.jobs: dict[str, Job] = {}
        self.live: list[Job] = []
        """Those that have not ended, in their order."""
        self.changed: set[str] = set()
        """The nodes whose orders have changed. Whoever tells them clears it."""
        self._ended, self._now = ended, now
        self._reserves: dict[str, Reserve] = {}
        self._of_node: dict[str, dict[str, Job]] = {}
        self._admitted = 0

    def orders(self, node: str) -> tuple[JobOrder, ...]:
        return tuple(job.order(self._now) for job in self._of_node.get(node, {}).values())

    def keep_rates(self, reserves: Iterable[Reserve]) -> None:
        before, self._reserves = self._reserves, {one.path: one for one in reserves}
        for path, reserve in self._reserves.items():
            reserve.saved_s = min(before.get(path, reserve).saved_s, reserve.spare * SAVED_UP_S)

    def check_room(self, asker: str) -> None:
        if sum(job.asker == asker for job in self.live) >= MAX_JOBS:
            raise RefusedError(
                f"node {asker!r} has {MAX_JOBS} jobs already, which is the limit", "no_resources"
            )
        if len(self.live) >= MAX_QUEUE:
            raise RefusedError(
                f"the network has {MAX_QUEUE} jobs already, which is the limit", "no_resources"
            )

    def admit(
        self,
        name: str,
        asker: str,
        request: JobRequest,
        options: Sequence[Option],
        doubt: float,
        asked_at: float,
    ) -> Job:
        """Raises ``RefusedError``, and then nothing has changed."""
        self.check_room(asker)
        option, duration, *_ = self._admission(options, self.live, doubt, asked_at).choose(request)
        job = self.jobs[name] = Job(name, asker, request, option, duration, asked_at, 0, request.pairs)
        self._enter(job)
        return job

    def move(self, job: Job, options: Sequence[Option], doubt: float) -> None:
        """Admit it again, as if it had no pair yet. Raises ``RefusedError``, and then nothing has changed."""
        others, told = [one for one in self.live if one is not job], job.told
        choice = self._admission(options, others, doubt, job.asked_at).choose(job.request)
        job.option, job.duration, self.live = choice.option, choice.duration, others
        for node in set(told).difference(job.told):
            self._close(job, node)
        self._enter(job)
        self.changed.update(told, job.told)
        self._give_turns()

    def _admission(
        self, options: Sequence[Option], queue: list[Job], doubt: float, since: float
    ) -> Admission:
        return Admission(options, queue, self._reserves.values(), doubt, self._now - since, self._now)

    def _enter(self, job: Job) -> None:
        job.version = self._admitted = self._admitted + 1
        insort(self.live, job, key=lambda one: -one.request.priority)
        for node in job.told:
            self._of_node.setdefault(node, {})[job.name] = job
        self.changed.update(job.ends)

    def hear(self, node: str, news: JobNews) -> None:
        if (job := self._of_node.get(node, {}).get(news.name)) is None:
            return
        if node in job.ends and (news.pairs or news.outcome) and not job.outcome:
            job.take_names(node, news.pairs)
            if len(job.shared) >= job.request.pairs:
                self.end(job, "done", None)
            elif len(news.pairs) >= job.wanted:
                job.full_since = min(job.full_since, self._now)
        if news.outcome and news.outcome != "done":  # One end alone cannot know that.
            self.end(job, news.outcome, news.reason or f"node {node!r} ended it")
        if news.outcome and node in job.unheard:
            job.take_names(node, news.pairs)
            job.unheard.remove(node)
            self.changed.update(job.ends)
        if news.accepted and node == job.request.partner and job.phase == "offered" and not job.outcome:
            job.phase = "waiting"
            self.changed.update(job.ends)
            self._give_turns()
        if news.closed and job.outcome:
            self._close(job, node)

    def end(self, job: Job, outcome: Outcome, reason: str | None) -> None:
        if job.outcome:
            return
        job.outcome, job.reason, job.ended_at = outcome, reason, self._now
        job.unheard = set(job.ends if outcome != "done" and job.phase != "offered" else ())
        self.live.remove(job)
        self.changed.update(job.told)
        for node in set(job.told).difference(job.ends):
            self._close(job, node)
        for end in job.ends:  # One that closes nothing must not make its orders ever longer.
            for old in [one for one in self._of_node[end].values() if one.outcome][:-MAX_QUEUE]:
                self._close(old, end)
        self._ended(job)
        self._give_turns()

    def advance(self, now: float) -> None:
        passed_s, self._now = now - self._now, now
        running = [job for job in self.live if job.phase == "running"]
        for reserve in self._reserves.values():
            takers = [job for job in running if not reserve.claim.isdisjoint(job.option.claim)]
            saved_s = reserve.saved_s + (reserve.spare - bool(takers)) * passed_s
            reserve.saved_s = min(saved_s, reserve.spare * SAVED_UP_S)
            for job in takers if saved_s < 0.0 else ():
                self.end(job, "failed", f"it would have taken from the min_rate_hz of path {reserve.path!r}")
        for job in self.jobs.values():
            if job.unheard and now > job.ended_at + _NEWS_GAP_S:
                job.unheard.clear()
                self.changed.update(job.ends)
        for job in list(self.live):
            if job.phase == "offered" and now + job.duration.at_most_s(_LAST_CHANCE) > job.deadline:
                self.end(
                    job, "rejected", f"no application at node {job.request.partner!r} accepted it in time"
                )
            elif now >= job.deadline:
                self.end(job, "timeout", f"it was not done within {job.request.within_s:g} s")
            elif now >= job.full_since + _NEWS_GAP_S:
                self._want_more(job)

    def forget_old(self) -> None:
        for job in [job for job in self.jobs.values() if self._now > job.ended_at + _KEPT_S]:
            for node in job.ends:
                self._close(job, node)

    def _want_more(self, job: Job) -> None:
        """One end has missed a pair. If it has named none, it is not known how many."""
        missing = job.request.pairs - len(job.shared) if len(job.named) == 2 else 1
        job.wanted, job.full_since = max(map(len, job.named.values())) + missing, math.inf
        self.changed.update(job.told)
        if job.wanted > 2 * MAX_JOB_PAIRS:
            self.end(job, "failed", "its ends were handed too few of the same pairs")

    def _give_turns(self) -> None:
        taken: set[str] = set()
        for job in self.live:
            if job.phase != "offered":
                is_free = taken.isdisjoint(job.option.claim)
                taken |= job.option.claim
                if is_free != (job.phase == "running"):
                    job.phase = "running" if is_free else "waiting"
                    self.changed.update(job.told)

    def _close(self, job: Job, node: str) -> None:
        self._of_node[node].pop(job.name, None)
        if not any(job.name in self._of_node[end] for end in job.ends):
            self.jobs.pop(job.name, None)
