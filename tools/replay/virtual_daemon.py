"""The daemon's engine and schedule on a virtual clock."""

import math
from collections.abc import Iterator

import msgspec
from msgspec import structs

from apcd.config import Config
from apcd.core.belief.evidence import Report
from apcd.core.engine.decision import Decision
from apcd.core.engine.estimation.monitor import Estimator, believe
from apcd.core.engine.machine import Engine
from apcd.core.engine.schedule import Cron
from apcd.errors import InputError
from apcd.tools.logs.text.dates import format_time
from apcd.trace_file import Sample

_NEVER_S = 1e9  # Thirty years.


class VirtualDaemon:
    """Searches take no time, and the nodes take every plan at once."""

    def __init__(
        self,
        config: Config,
        start: float,
        estimator: Estimator = believe,
        *,
        takes_reports: bool = True,
        refreshes: bool = False,
    ) -> None:
        """Unless it ``refreshes``, it publishes no fresh predictions, which change no decision."""
        policy = config.replan if refreshes else structs.replace(config.replan, refresh_s=_NEVER_S)
        self.engine = Engine(config.network, config.requests, config.planner, policy, estimator)
        self._takes_reports = takes_reports
        self._start = start
        self._interval_s = config.replan.interval_s
        self._cron = Cron(policy.cron, policy.timezone) if policy.cron else None
        self._scheduled_at = math.inf

    def observe(self, sample: Sample) -> bool:
        """Says whether it counted. A report of a path that the config does not have is of no use."""
        engine, name = self.engine, sample.link
        try:
            if sample.kind != "path":
                of_node = sample.kind == "node"
                return engine.observe(
                    name, sample.values, sample.ts, sample.stamp, sample.ts, of_node=of_node
                )
            if is_taken := self._takes_reports and name in engine.requests:
                engine.take_report(name, msgspec.convert(sample.values, Report), sample.ts)
            return is_taken
        except InputError as error:
            raise InputError(f"the sample of {name!r} at {format_time(sample.ts)}: {error}") from None

    def settle(self, now: float) -> list[Decision]:
        """What is decided at ``now``, after samples or a timer."""
        if self._scheduled_at == math.inf:
            self._scheduled_at = self._next_scheduled(now)
        return self.engine.settle(now)

    def idle_until(self, end: float) -> Iterator[tuple[float, list[Decision]]]:
        """What timers and the schedule decide before ``end``.

        A scheduled re-plan is skipped if nothing has happened since the last, which it would only repeat.
        """
        while True:
            deadline = self.engine.next_deadline()
            if deadline is not None and deadline < min(end, self._scheduled_at):
                yield deadline, self.settle(deadline)
            elif self._scheduled_at < end:
                now, self._scheduled_at = self._scheduled_at, math.inf
                self.engine.mark_due()
                yield now, self.engine.settle(now)
            else:
                return

    def _next_scheduled(self, now: float) -> float:
        """The first time from ``now`` on at which the schedule fires."""
        times = [math.inf]
        if self._interval_s:
            intervals = max(1, math.ceil((now - self._start) / self._interval_s))
            times.append(max(now, self._start + intervals * self._interval_s))
        if self._cron:
            times.append(self._cron.next_after(math.ceil(now) - 1))
        return min(times)
