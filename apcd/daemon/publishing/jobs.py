"""The daemon's side of jobs. Nothing of them is saved, and their orders go out at once."""

import math
import time
from collections import deque
from collections.abc import Awaitable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain

from msgspec import structs

from apcd.core.belief.variables import OF_RATE, Key
from apcd.core.engine.machine import Engine
from apcd.core.engine.measuring.worth import TIME_TO_COME_S, watched_part
from apcd.core.jobs.admission import Reserve
from apcd.core.jobs.job import Job
from apcd.core.jobs.menu import Menu, Option, whole_node
from apcd.core.jobs.queue import JobQueue
from apcd.daemon.bus.publisher import PlanPublisher
from apcd.daemon.planning.menus import Menus
from apcd.daemon.process.counters import Counters
from apcd.daemon.publishing.agents import Agents
from apcd.daemon.switching.programs import noise_of, program_of
from apcd.daemon.switching.switch import Switcher
from apcd.errors import InputError
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.framing import encode, topic
from apcd.protocol.wire.jobs import JobOrders
from apcd.protocol.wire.replies import JobStatus
from apcd.protocol.wire.requests import AskJob, TellJobs

_RECENT_ENDS = 5  # Enough for a glance at the status.
_REPEAT_S = 1.0  # A node that has missed an offer does not know that it should ask.


class Jobs:
    def __init__(
        self, engine: Engine, agents: Agents, switcher: Switcher, publisher: PlanPublisher, counters: Counters
    ) -> None:
        self._engine, self._agents, self._switcher, self._publisher = engine, agents, switcher, publisher
        self._counts = counters.counts
        self._queue, self._menus = JobQueue(self._note_end, time.monotonic()), Menus(engine)
        self._recent: deque[Job] = deque(maxlen=_RECENT_ENDS)
        self._waiting: dict[str, tuple[str, ...]] = {}
        """By node, the paths that its applications wait for."""
        self._sequence, self._repeat_at = 0, -math.inf
        engine.set_awaited(set())

    def ask(self, asked: AskJob) -> JobOrders | Awaitable[JobOrders]:
        self._switcher.registry.current(asked.node, asked.session)
        ends, now = (asked.node, asked.request.partner), time.monotonic()
        if asked.name in self._queue.jobs:
            return self._answer(asked, None, now)
        if ends[0] == ends[1]:
            raise InputError(f"a job joins two nodes, and {asked.node!r} is the one that asks")
        self._engine.setup.router.network.check_connected(*ends)
        if not self._agents.is_planning:
            raise RefusedError("the daemon has just started, and is loading its planner", "busy")
        with self._noting_refusals(()):
            if obstacle := self._obstacle(ends, (), now):
                raise RefusedError(obstacle, "unsupported")
            self._queue.check_room(asked.node)
        menu = self._menus.at_hand(ends)
        return self._answer(asked, menu, now) if menu else self._answer_later(asked, ends, now)

    async def _answer_later(self, asked: AskJob, ends: tuple[str, str], asked_at: float) -> JobOrders:
        menu = await self._menus.search(ends)
        self._switcher.registry.current(asked.node, asked.session)
        return self._answer(asked, menu, asked_at)

    def _answer(self, asked: AskJob, menu: Menu | None, asked_at: float) -> JobOrders:
        self._queue.advance(time.monotonic())
        if known := self._queue.jobs.get(asked.name):
            if (known.asker, known.request) != (asked.node, asked.request):
                raise InputError(f"another job has the name {asked.name!r}")
        elif menu:
            with self._noting_refusals(menu.links):
                job = self._queue.admit(asked.name, asked.node, asked.request, *self._usable(menu), asked_at)
            job.menu = menu
            self._equip(job)
            self._counts["jobs_admitted"] += 1
        self._publish()
        return self._orders(asked.node)

    def _usable(self, menu: Menu) -> tuple[list[Option], float]:
        """The options that can run now, and the doubt about their links' rates."""
        now, routes = time.monotonic(), {one.route.nodes: one.route for one in menu.options}
        obstacles = {nodes: self._obstacle(nodes, tuple(one.by_name), now) for nodes, one in routes.items()}
        if not (options := [one for one in menu.options if not obstacles[one.route.nodes]]):
            raise RefusedError(str(next(iter(obstacles.values()), menu.obstacle)), "unsupported")
        options = [
            one._replace(windows=(*self._engine.windows(one.route.links).values(),)) for one in options
        ]
        belief, links = self._engine.telemetry.belief, {name for one in options for name in one.route.by_name}
        rates = ({Key(quantity, name): 1.0 for quantity in OF_RATE} for name in links)
        self._queue.keep_rates(self._reserves())
        return options, math.sqrt(max(belief.variance(rate, now) for rate in rates))

    def _equip(self, job: Job) -> None:
        job.program = program_of(job.option.plan, self._engine.links, self._engine.setup.options)
        if (policy := self._engine.setup.policy).feedback:
            job.link_test_fraction = watched_part(job.option.route.links, policy.measure_share)
            self._engine.loop.orders.expect_jobs(job.option.route, job.option.plan.steps, time.monotonic())
        job.sessions = self._sessions(job)

    def tell(self, told: TellJobs) -> JobOrders:
        self._switcher.registry.current(told.node, told.session)
        self._queue.advance(time.monotonic())
        for news in told.news:
            self._queue.hear(told.node, news)
        self._waiting[told.node] = told.waiting
        self._publish()
        return self._orders(told.node)

    def tick(self, now: float) -> None:
        self._queue.advance(time.monotonic())
        for job in list(self._queue.live):
            obstacle = self._obstacle(job.nodes, job.option.plan.links, now)
            if obstacle and job.menu:
                with suppress(RefusedError):
                    self._queue.move(job, *self._usable(job.menu))
                    self._equip(job)
                    continue
            if obstacle or job.sessions != self._sessions(job):
                self._queue.end(job, "failed", obstacle or "one of its nodes has started anew")
        self._waiting = {
            node: paths
            for node, paths in self._waiting.items()
            if paths and not self._agents.absence(node, now)
        }
        self._engine.set_awaited(set(filter(self._is_awaited, chain(*self._waiting.values()))))
        for ends in {job.ends for job in self._recent if now < job.ended_at + TIME_TO_COME_S}:
            self._menus.at_hand(ends)  # Probes move the belief, and the next job should not wait for plans.
        if now >= self._repeat_at and self._queue.jobs:
            self._repeat_at = now + _REPEAT_S
            self._queue.forget_old()
            self._queue.keep_rates(self._reserves())
            for job in self._queue.live:
                self._displace_paths(job, now)
                noise = noise_of(job.option.plan, self._engine.links, self._engine.setup.options, 0.0)
                job.program = job.program and structs.replace(job.program, noise=noise)
                self._queue.changed.update(job.told)
        self._publish()

    def statuses(self, now: float) -> tuple[JobStatus, ...]:
        return tuple(job.status(now) for job in (*self._queue.live, *reversed(self._recent)))

    def _is_awaited(self, path: str) -> bool:
        plan = self._engine.plans.get(path)
        return plan is not None and all(path in self._waiting.get(node, ()) for node in plan.parties)

    def _is_unknown(self, path: str, node: str) -> bool:
        plan = self._engine.plans.get(path)
        return node not in plan.parties if plan else path not in self._engine.requests

    def _obstacle(self, nodes: tuple[str, ...], links: tuple[str, ...], now: float) -> str | None:
        for name in links:
            if not ((link := self._engine.links.get(name)) and link.is_usable):
                state = "dark" if name in self._engine.dark else "down"
                return (link and link.barred) or f"link {name!r} is {state}"
        return next(filter(None, (self._agents.absence(node, now) for node in nodes)), None)

    def _sessions(self, job: Job) -> tuple[str, ...]:
        return tuple(self._switcher.registry.newest(node).token for node in job.nodes)

    def _displace_paths(self, job: Job, now: float) -> None:
        if job.phase == "running":
            near = self._engine.setup.router.network.links_at(job.option.whole_nodes)
            self._engine.loop.give_way((*job.option.route.links, *near), now)

    def _reserves(self) -> Iterator[Reserve]:
        for name, plan in self._engine.plans.items():
            if (least_hz := self._engine.requests[name].min_rate_hz) and plan.share:
                spare = max(1.0 - least_hz / (plan.predicted.rate_hz * plan.share), 0.0)
                yield Reserve(name, frozenset((*plan.links, *map(whole_node, plan.nodes))), spare)

    @contextmanager
    def _noting_refusals(self, links: Iterable[str]) -> Iterator[None]:
        try:
            yield
        except RefusedError as refusal:
            if refusal.code != "no_resources":
                self._engine.loop.orders.look_again(links, time.monotonic())
            self._counts["jobs_refused"] += 1
            raise

    def _note_end(self, job: Job) -> None:
        self._counts[f"jobs_{job.outcome}"] += 1
        self._recent.append(job)
        self._displace_paths(job, job.ended_at)

    def _publish(self) -> None:
        while self._queue.changed:
            node = self._queue.changed.pop()
            self._publisher.publish(topic("jobs", node), encode(self._orders(node)), at_once=True)

    def _orders(self, node: str) -> JobOrders:
        self._sequence += 1
        return JobOrders(
            node=node,
            epoch=self._switcher.epoch,
            sequence=self._sequence,
            jobs=self._queue.orders(node),
            unknown_paths=tuple(path for path in self._waiting.get(node, ()) if self._is_unknown(path, node)),
        )
