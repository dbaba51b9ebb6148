"""The daemon's parts, put together.

    telemetry -> TelemetryReceiver -> Engine <-> Searches -> Dispatcher <-> Switcher <- Agents <- Control
                                                              |      |
                                                            Saver  PlanPublisher -> plans

All of them live on one event loop. Only searches and file writes run on other threads.
"""

import asyncio
import secrets
import time
from collections.abc import Iterable, Iterator

from apcd.config import Config
from apcd.core.engine.machine import Engine
from apcd.daemon.bus.access import Access
from apcd.daemon.bus.publisher import PlanPublisher, Publication
from apcd.daemon.bus.sockets import Sockets
from apcd.daemon.planning.deliveries import Deliveries
from apcd.daemon.planning.scheduler import ReplanTimer
from apcd.daemon.planning.searches import Searches
from apcd.daemon.planning.telemetry import TelemetryReceiver
from apcd.daemon.process.counters import Counters
from apcd.daemon.publishing.agents import Agents, stored_registry
from apcd.daemon.publishing.dispatcher import Dispatcher
from apcd.daemon.publishing.jobs import Jobs
from apcd.daemon.state.abilities import KnownAbilities
from apcd.daemon.state.folder import StateFolder
from apcd.daemon.state.learnt import Learnt
from apcd.daemon.state.pauses import Pauses
from apcd.daemon.state.recorder import Recorder, open_trace
from apcd.daemon.state.reported import ReportedValues
from apcd.daemon.state.requests import RequestList
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import Contents


class Components:
    """Starts from what the state folder holds. Nothing runs until the sockets are read."""

    def __init__(self, config: Config, folder: StateFolder, sockets: Sockets) -> None:
        settings, stored = config.daemon, folder.contents
        self.config = config
        self.folder = folder
        self.epoch = secrets.token_hex(8)
        self.started = time.monotonic()
        self.reload_error: str | None = None
        self.timeline_error: str | None = None
        self.planning = asyncio.Event()
        """Set once the kernels are loaded. Until then nothing may call one, and the stored plans hold."""
        self.first_plans = asyncio.Event()
        """Set once every request has had a plan in force, or time enough to get one."""
        self.counters = Counters()
        self.access = Access(settings)
        self.saver = Saver(folder, settings.history_length, self.counters)
        self.request_list = RequestList(config, stored.requests, self.saver)
        self.engine = Engine(
            config.network, self.request_list.requests.values(), config.planner, config.replan
        )
        self.reported = ReportedValues(self.engine.telemetry, config.network, stored, self.saver)
        self.learnt = Learnt(self.engine, stored, self.saver)
        self.deliveries = Deliveries(self.engine, self.learnt)
        self.recorder = self._start_recording()
        self.publisher = PlanPublisher(sockets.plans, self._retained)
        self.searches = Searches(self.engine, self.counters, lambda: self.dispatcher.collect())
        self.searches.paused = True
        self.abilities = KnownAbilities(self.engine, stored, self.saver, self.searches.poke)
        self.dispatcher: Dispatcher = Dispatcher(
            self.engine,
            stored_registry(stored.agents, self.saver),
            epoch=self.epoch,
            ack_timeout_s=settings.ack_timeout_s,
            saver=self.saver,
            reported=self.reported,
            learnt=self.learnt,
            publisher=self.publisher,
            recorder=self.recorder,
            counters=self.counters,
            poke=self.searches.poke,
            took_force=self.deliveries.took_force,
        )
        self.dispatcher.restore(stored.plans)
        self.agents = Agents(self.engine, self.abilities, self.dispatcher, self.saver, settings)
        self.jobs = Jobs(self.engine, self.agents, self.dispatcher.switcher, self.publisher, self.counters)
        self.receiver = TelemetryReceiver(
            self.engine,
            self.reported,
            self.access,
            self.publisher,
            self.recorder,
            self.counters,
            settings.max_samples_per_s,
            self.deliveries,
        )
        self.pauses = Pauses(self.engine, stored.pauses, self.saver, self.receiver.record)
        self.scheduler = ReplanTimer(config.replan, self._mark_due)
        folder.contents = Contents()

    def configure(self, config: Config) -> None:
        self.config = config
        self.saver.history_length = config.daemon.history_length
        self.receiver.rate.per_s = config.daemon.max_samples_per_s
        self.request_list.configure(config)
        requests = self.request_list.requests.values()
        self.engine.reconfigure(config.network, requests, config.planner, config.replan, time.monotonic())
        self.reported.configure(config.network)
        self.learnt.save()
        self.dispatcher.withdraw_orphans("the request is no longer in the config")
        self.agents.configure(config.daemon)
        self.jobs.tick(time.monotonic())
        self.scheduler.configure(config.replan)
        self.searches.poke()

    def has_plans(self, paths: Iterable[str] | None = None) -> bool:
        """Whether each of these requests, or of all, has a plan in force."""
        requests, bodies = self.engine.requests, self.dispatcher.bodies
        return all(path in bodies for path in (requests if paths is None else paths) if path in requests)

    def hung(self, limit_s: float, now: float) -> list[str]:
        """The parts that have been at one piece of work for longer than the limit."""
        busy_s = {"planner": self.searches.busy_s(now), "store": self.saver.worker.busy_s(now)}
        return [name for name, seconds in busy_s.items() if seconds > limit_s]

    def _start_recording(self) -> Recorder | None:
        if (writer := open_trace(self.config.daemon)) is None:
            return None
        recorder = Recorder(writer, self.counters)
        for sample in self.reported.samples():
            recorder.add(sample)
        return recorder

    def _retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        yield from self.receiver.retained(prefixes)
        yield from self.dispatcher.retained(prefixes)

    def _mark_due(self) -> None:
        self.engine.mark_due()
        self.searches.poke()
