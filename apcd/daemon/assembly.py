"""The daemon's parts, put together.

    telemetry -> Intake -> Engine <-> Planning -> Dispatcher <-> Switchboard <- Agents <- Control
                                                   |      |
                                                Keeper  Outlet -> plans

All of them live on one event loop. Only searches and file writes run on other threads.
"""

import asyncio
import secrets
import time
from collections.abc import Iterable, Iterator

from apcd.config import Config
from apcd.core.engine.machine import Engine
from apcd.daemon.access import Access
from apcd.daemon.agents import Agents, stored_roster
from apcd.daemon.catalogue import Catalogue
from apcd.daemon.dispatcher import Dispatcher
from apcd.daemon.intake import Intake
from apcd.daemon.keeper import Keeper
from apcd.daemon.link_values import LinkValues
from apcd.daemon.outlet import Outlet, Publication
from apcd.daemon.planning import Planning
from apcd.daemon.recorder import Recorder, open_trace
from apcd.daemon.scheduler import Scheduler
from apcd.daemon.sockets import Sockets
from apcd.daemon.state_folder import StateFolder
from apcd.daemon.store import Contents
from apcd.daemon.tally import Tally
from apcd.trace_file import Sample


class Assembly:
    """Starts from what the state folder holds. Nothing runs until the sockets are pumped."""

    def __init__(self, config: Config, folder: StateFolder, sockets: Sockets) -> None:
        settings, stored = config.daemon, folder.contents
        self.config = config
        self.folder = folder
        self.epoch = secrets.token_hex(8)
        self.started = time.monotonic()
        self.reload_error: str | None = None
        self.first_plans = asyncio.Event()
        """Set once every request has had a plan in force, or time enough to get one."""
        self.tally = Tally()
        self.access = Access(settings)
        self.keeper = Keeper(folder, settings.history_length, self.tally)
        self.catalogue = Catalogue(config, stored.requests, self.keeper)
        self.engine = Engine(config.network, self.catalogue.requests.values(), config.planner, config.replan)
        self.links = LinkValues(self.engine, config.network, stored.links, self.keeper)
        self.recorder = self._start_recording()
        self.outlet = Outlet(sockets.plans, self._retained)
        self.planning = Planning(self.engine, self.tally, lambda: self.dispatcher.collect())
        self.dispatcher: Dispatcher = Dispatcher(
            self.engine,
            stored_roster(stored.agents, self.keeper),
            epoch=self.epoch,
            ack_timeout_s=settings.ack_timeout_s,
            keeper=self.keeper,
            links=self.links,
            outlet=self.outlet,
            recorder=self.recorder,
            tally=self.tally,
            poke=self.planning.poke,
        )
        self.dispatcher.restore(stored.plans)
        self.agents = Agents(self.dispatcher, self.keeper, settings)
        self.intake = Intake(
            self.engine,
            self.links,
            self.access,
            self.outlet,
            self.recorder,
            self.tally,
            settings.max_samples_per_s,
        )
        self.scheduler = Scheduler(config.replan, self._mark_due)
        folder.contents = Contents()

    def configure(self, config: Config) -> None:
        self.config = config
        self.keeper.history_length = config.daemon.history_length
        self.intake.rate.per_s = config.daemon.max_samples_per_s
        self.catalogue.configure(config)
        requests = self.catalogue.requests.values()
        self.engine.reconfigure(config.network, requests, config.planner, config.replan, time.monotonic())
        self.links.configure(config.network)
        self.dispatcher.withdraw_orphans("the request is no longer in the config")
        self.agents.configure(config.daemon)
        self.scheduler.configure(config.replan)
        self.planning.poke()

    def has_plans(self, paths: Iterable[str] | None = None) -> bool:
        """Whether each of these requests, or of all, has a plan in force."""
        requests, bodies = self.engine.requests, self.dispatcher.bodies
        return all(path in bodies for path in (requests if paths is None else paths) if path in requests)

    def hung(self, limit_s: float, now: float) -> list[str]:
        """The parts that have been at one piece of work for longer than the limit."""
        busy_s = {"planner": self.planning.busy_s(now), "store": self.keeper.worker.busy_s(now)}
        return [name for name, seconds in busy_s.items() if seconds > limit_s]

    def _start_recording(self) -> Recorder | None:
        if (writer := open_trace(self.config.daemon)) is None:
            return None
        recorder = Recorder(writer, self.tally)
        for link, values in self.links.all_reported():
            recorder.add(Sample(time.time(), link, values))
        return recorder

    def _retained(self, prefixes: tuple[bytes, ...]) -> Iterator[Publication]:
        yield from self.intake.retained(prefixes)
        yield from self.dispatcher.retained(prefixes)

    def _mark_due(self) -> None:
        self.engine.mark_due()
        self.planning.poke()
