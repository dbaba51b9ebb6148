"""The daemon's life: starting, its timers, reloading and stopping."""

import asyncio
import contextlib
import math
import signal
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import structlog
import zmq

from apcd.config import Config
from apcd.core.models.honours import unused
from apcd.daemon.bus.reader import SocketReader
from apcd.daemon.bus.sockets import Sockets
from apcd.daemon.components import Components
from apcd.daemon.control.answers import answer
from apcd.daemon.control.socket import Control
from apcd.daemon.monitoring.metrics import serve_metrics
from apcd.daemon.monitoring.status import read_status
from apcd.daemon.monitoring.timeline import Timekeeper
from apcd.daemon.process.garbage import GarbageCollector
from apcd.daemon.process.logs import Log
from apcd.daemon.process.systemd import notify, watchdog_s
from apcd.daemon.process.worker import Worker
from apcd.daemon.state.folder import StateFolder
from apcd.daemon.state.limits import load_within_limits
from apcd.errors import ApcdError
from apcd.kernels import load_kernels
from apcd.protocol.wire.framing import HEARTBEAT_TOPIC, encode
from apcd.protocol.wire.messages import Heartbeat
from apcd.protocol.wire.requests import FIRST_PLANS_S

_TICK_S = 0.1  # How late a time-out may be noticed, and a sample saved.
_LINKS_SAVED_PER_TICK = 100  # More would stall the loop in a large network.
_PATIENCE_AT_START_S = 0.5  # Any longer, and nodes that outlived a restart wait for their heartbeats.
_PATIENCE_AT_EXIT_S = 0.5  # A disk that hangs must not hold up a stop.
_GIL_TURN_S = 0.0002  # How long a search may keep the loop waiting, each time it wakes.
_FIXED_AT_START = (
    "telemetry", "plans", "control", "metrics", "state_dir", "key", "record", "record_max_mb", "record_keep",
)  # fmt: skip

_log = structlog.get_logger()


class Service:
    def __init__(self, file: Path, config: Config, log: Log, folder: StateFolder, sockets: Sockets) -> None:
        self._file = file
        self._log = log
        self._sockets = sockets
        self._daemon = daemon = Components(config, folder, sockets)
        self._timekeeper = Timekeeper(daemon)
        limit = config.daemon.max_requests_per_s
        self._control = Control(
            sockets.control, partial(answer, daemon, self._timekeeper), daemon.access, daemon.counters, limit
        )
        self._telemetry = SocketReader(
            sockets.telemetry, daemon.receiver.take, after_batch=self._after_telemetry
        )
        daemon.searches.hold_telemetry = self._telemetry.hold
        authenticator = SocketReader(sockets.authenticator, self._authenticate)
        self._readers = (self._telemetry, self._control.reader, daemon.publisher.reader, authenticator)
        self._reload_wanted = asyncio.Event()
        self._loader = Worker("load")
        self._compiling = False
        self._stale: set[str] = set()
        self._garbage = GarbageCollector()

    async def run(self) -> None:
        """Returns after SIGTERM or SIGINT, with the state saved."""
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.set_exception_handler(self._report_fault)
        sys.setswitchinterval(_GIL_TURN_S)
        if address := self._daemon.config.daemon.metrics:
            serve_metrics(address, self._daemon.counters, partial(read_status, self._daemon))
        loop.add_signal_handler(signal.SIGTERM, stop.set)
        loop.add_signal_handler(signal.SIGINT, stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload_wanted.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        serving = asyncio.create_task(self._serve())
        serving.add_done_callback(lambda _: stop.set())
        await stop.wait()
        serving.cancel()
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await serving
        finally:
            await self._stop()

    async def _serve(self) -> None:
        daemon = self._daemon
        async with asyncio.TaskGroup() as tasks:
            loading = tasks.create_task(self._start_planning())
            # Nodes stop if they hear nothing for a lifetime, and compiling takes longer.
            await _until(lambda: loading.done() or self._compiling, math.inf)
            # A small network has its plans before any client is answered. In a large one, snapshots wait.
            await _until(lambda: self._compiling or self._is_idle(), time.monotonic() + _PATIENCE_AT_START_S)
            await daemon.saver.saved()
            for reader in self._readers:
                reader.start()
            tasks.create_task(self._every(lambda: min(_TICK_S, daemon.config.daemon.heartbeat_s), self._tick))
            tasks.create_task(self._every(lambda: daemon.config.daemon.heartbeat_s, self._beat))
            began = await loading
            await _until(daemon.has_plans, began + FIRST_PLANS_S)
            daemon.first_plans.set()
            tasks.create_task(self._timekeeper.run())
            await _until(self._is_idle, began + FIRST_PLANS_S)
            self._garbage.accept_heap()
            self._announce_ready()
            if limit_s := watchdog_s():
                tasks.create_task(self._every(lambda: limit_s / 2, partial(self._ping, limit_s)))
            await self._reload_on_demand()

    async def _start_planning(self) -> float:
        """Returns when planning began."""
        daemon = self._daemon
        self._telemetry.hold(math.inf)
        await self._load_kernels(daemon.config)
        daemon.learnt.start(daemon.config)
        daemon.planning.set()
        daemon.searches.paused, daemon.agents.is_planning = False, True
        daemon.searches.poke()
        self._telemetry.hold(0.0)
        return time.monotonic()

    async def _load_kernels(self, config: Config) -> None:
        def announce() -> None:
            self._compiling = True
            _log.info("compiling the planner, once: this takes up to half a minute")

        load = partial(load_kernels, announce, streaming=config.planner.streaming)
        if problem := await self._loader.submit(load):
            _log.warning("the kernels cannot be cached", error=problem)

    def _is_idle(self) -> bool:
        return self._daemon.searches.idle and self._daemon.dispatcher.idle

    def _announce_ready(self) -> None:
        config, requests = self._daemon.config, len(self._daemon.engine.requests)
        addresses = self._sockets.addresses
        state = str(self._daemon.folder.store_file.parent)
        _log.info("ready", links=len(config.network.links), requests=requests, **addresses, state=state)
        self._warn_of_fallbacks()
        notify("READY=1")

    def _warn_of_fallbacks(self) -> None:
        config = self._daemon.config
        for note in unused(config.requests, config.network, config.planner):
            _log.warning("a setting cannot be used", why=note)

    # Timers, all on the monotonic clock

    async def _every(self, period_s: Callable[[], float], act: Callable[[float], None]) -> None:
        loop = asyncio.get_running_loop()
        while True:
            loop.call_later(0, act, time.monotonic())  # So that a fault is reported, and the timer goes on.
            due = time.monotonic() + period_s()
            await asyncio.sleep(period_s())
            self._daemon.counters.loop_lag_seconds.observe(max(0.0, time.monotonic() - due))

    def _tick(self, now: float) -> None:
        daemon = self._daemon
        daemon.pauses.tick()
        daemon.searches.poke()
        daemon.receiver.tick(now)
        daemon.agents.tick(now)
        daemon.jobs.tick(now)
        daemon.reported.save(oldest=_LINKS_SAVED_PER_TICK)
        daemon.learnt.tick(now)
        daemon.saver.tick(now)
        daemon.scheduler.tick(time.monotonic(), time.time())
        if daemon.recorder:
            daemon.recorder.tick()
        self._log.tick(now)
        self._garbage.tick()

    def _beat(self, now: float) -> None:
        daemon = self._daemon
        versions = {
            path: versioned.version for path, versioned in daemon.dispatcher.switcher.in_force.items()
        }
        lifetime_s = daemon.config.daemon.lifetime_s
        heartbeat = Heartbeat(epoch=daemon.epoch, ts=time.time(), lifetime_s=lifetime_s, versions=versions)
        daemon.publisher.publish(HEARTBEAT_TOPIC, encode(heartbeat))
        if daemon.receiver.has_new_times:
            daemon.receiver.has_new_times = False
            daemon.dispatcher.review()
        stale = {link for link in daemon.engine.links if daemon.engine.loop.is_stale(link, now)}
        for link in stale - self._stale:
            _log.warning("link is stale", link=link)
        self._stale = stale

    def _ping(self, limit_s: float, now: float) -> None:
        if hung := self._daemon.hung(limit_s, now):
            _log.error("watchdog not pinged", hung=" and ".join(hung), limit_s=limit_s)
        else:
            notify("WATCHDOG=1")

    # Events

    def _after_telemetry(self, flooded: bool) -> None:
        self._daemon.searches.flooded = flooded
        self._daemon.searches.poke()
        self._daemon.receiver.end_batch(flooded)

    def _authenticate(self, frames: list[zmq.Frame]) -> None:
        if not self._sockets.authenticate(frames, self._daemon.access.admits):
            self._daemon.counters.counts["keys_refused"] += 1

    def _report_fault(self, _loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        self._daemon.counters.counts["internal_errors"] += 1
        _log.error("internal error", message=context["message"], exc_info=context.get("exception"))

    async def _reload_on_demand(self) -> None:
        daemon = self._daemon
        while await self._reload_wanted.wait():
            self._reload_wanted.clear()
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                config = await self._loader.submit(partial(load_within_limits, self._file))
                self._check_reloadable(config)
                if config.planner.streaming and not daemon.config.planner.streaming:
                    # A search that had to compile them would look hung. The old config runs meanwhile.
                    await self._load_kernels(config)
            except Exception as error:
                daemon.reload_error = str(error)
                daemon.counters.counts["reloads_failed"] += 1
                _log.error("reload failed", error=str(error), exc_info=not isinstance(error, ApcdError))
                notify("READY=1", "STATUS=The last reload failed, so an older config is running")
            else:
                await self._configure(config)
                daemon.reload_error = None
                daemon.counters.counts["reloads"] += 1
                _log.info("reloaded", links=len(config.network.links), requests=len(daemon.engine.requests))
                self._warn_of_fallbacks()
                notify("READY=1", "STATUS=")

    def _check_reloadable(self, config: Config) -> None:
        old, new = self._daemon.config.daemon, config.daemon
        if changed := [key for key in _FIXED_AT_START if getattr(old, key) != getattr(new, key)]:
            raise ApcdError(f"{self._file}: [daemon]: a change of {', '.join(changed)} needs a restart")

    async def _configure(self, config: Config) -> None:
        self._log.configure(config.daemon)
        self._control.rate.per_s = config.daemon.max_requests_per_s
        self._daemon.receiver.flush()
        self._daemon.configure(config)
        if self._daemon.access.configure(config.daemon):
            await self._sockets.drop_subscribers()
            self._daemon.publisher.reader.wake()

    async def _stop(self) -> None:
        notify("STOPPING=1")
        daemon = self._daemon
        if daemon.planning.is_set():
            self._telemetry.drain()
        else:
            self._telemetry.take_queued()
        daemon.receiver.flush()
        for reader in self._readers:
            reader.stop()
        daemon.scheduler.close()
        daemon.searches.stop()
        daemon.reported.save()
        daemon.learnt.save()
        try:
            async with asyncio.timeout(_PATIENCE_AT_EXIT_S):
                await asyncio.gather(daemon.saver.close(), self._timekeeper.close())
                if daemon.recorder:
                    await daemon.recorder.close()
        except TimeoutError:
            _log.warning("stopping before the last write is done")
        daemon.publisher.flush(_PATIENCE_AT_EXIT_S / 5)
        _log.info("stopped")


async def _until(condition: Callable[[], bool], deadline: float) -> None:
    while not condition():
        if time.monotonic() > deadline:
            return
        await asyncio.sleep(0.005)
