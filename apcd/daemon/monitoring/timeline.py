"""Looking at the daemon every so often, for the record."""

import asyncio
import sqlite3
import time
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from functools import partial

import structlog
from msgspec import json

from apcd.core.engine.estimation.metrics import LONGEST_T2_S
from apcd.daemon.components import Components
from apcd.daemon.monitoring.paths import path_status
from apcd.daemon.monitoring.problems import current_problems
from apcd.daemon.monitoring.turns import in_turns
from apcd.daemon.process.worker import Worker
from apcd.daemon.state import timeline
from apcd.daemon.state.reported import link_values
from apcd.daemon.state.timeline import METRICS, VERDICTS, Look, PathLook, Span
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.replies import PathStatus, Problem
from apcd.protocol.wire.requests import MAX_REASON_LENGTH, GetTimeline
from apcd.protocol.wire.timeline import Timeline

_PAUSE_S, _LONGEST_PAUSE_S, _PAUSE_PER_WORK = 1.0, 20.0, 50  # Looking takes 2% of the loop's time.
_WRITE_EVERY_S = 10.0  # What a crash loses. A problem's start and end are written at once.
_LONGEST_LOOK_S = 30.0  # Of a process that was frozen for longer, nothing is known.
_MAX_LOOKS, _MAX_SPANS = 30, 20_000  # These wait in memory while the disk is full.
_RUNNING = ("confirmed", "unconfirmed", "unmeasured")

_Links = Sequence[tuple[object, ...]]
_log = structlog.get_logger()


class Timekeeper:
    def __init__(self, daemon: Components) -> None:
        self._daemon = daemon
        self._file = daemon.folder.store_file.with_name(timeline.FILE_NAME)
        self._worker, self._writing = Worker("timeline"), asyncio.Lock()
        self._started_ts: float | None = time.time()
        self._looked_at = self._written_at = time.monotonic()
        self._last = Look(time.time(), 0.0, [], [])
        self._stop = Span(0.0, "stop", "vanished", "", text="The record breaks off, as after a crash.")
        self._open: dict[tuple[str, ...], Span] = {}
        self._blamed: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
        self._looks: deque[Look] = deque(maxlen=_MAX_LOOKS)
        self._spans: deque[Span] = deque(maxlen=_MAX_SPANS)

    async def run(self) -> None:
        self._looked_at = time.monotonic()
        while True:
            began = time.monotonic()
            # A task of its own, so that a fault is reported and the record goes on.
            await asyncio.wait([asyncio.create_task(self.look())])
            pause_s = min(max(_PAUSE_PER_WORK * (self._looked_at - began), _PAUSE_S), _LONGEST_PAUSE_S)
            await asyncio.sleep(pause_s)

    async def look(self) -> None:
        daemon, engine = self._daemon, self._daemon.engine

        def link(name: str) -> tuple[object, ...]:
            """Of a node's values, it has the worse end's."""
            own = engine.links[name]
            ends = [link_values(own.at(node)) for node in own.nodes]
            values = (worst(ends[0][key], ends[1][key]) for key, worst in METRICS.items())
            return (name, engine.loop.is_up(name), *(min(value, LONGEST_T2_S) for value in values))

        links = await in_turns(lambda: engine.links, link)
        paths = await in_turns(lambda: engine.requests, partial(path_status, daemon))
        self.note(paths, links, await current_problems(daemon, paths))
        if self._spans or self._looked_at >= self._written_at + _WRITE_EVERY_S:
            await self.write()

    def note(self, paths: Sequence[PathStatus], links: _Links, problems: Sequence[Problem]) -> None:
        causes = {path: one for one in reversed(problems) for path in one.paths}
        looks = [_path_look(one, one.path in causes) for one in paths]
        self._note_spans(problems, {one.name: causes[one.name] for one in looks if one.outage})
        self._note_look(looks, links)

    async def read(self, request: GetTimeline) -> Timeline:
        await self.write()
        try:
            read = partial(timeline.read, self._file, request, time.time(), is_live=True)
            return await self._worker.submit(read)
        except sqlite3.Error as error:
            raise RefusedError(f"{self._file} cannot be read: {error}", "failed") from None

    async def close(self) -> None:
        self._note_look(self._last.paths, self._last.links)  # For the pairs that have come since.
        self._stop = Span(0.0, "stop", "stopped", "", text="It was shut down.")
        await self.write()

    def _note_look(self, paths: list[PathLook], links: _Links) -> None:
        before, self._looked_at = self._looked_at, time.monotonic()
        seconds = min(max(self._looked_at - before, 1e-3), _LONGEST_LOOK_S)  # Means divide by it.
        self._last = Look(time.time(), seconds, paths, links)
        take = self._daemon.deliveries.collect
        self._looks.append(self._last._replace(paths=[PathLook(*one[:-3], *take(one.name)) for one in paths]))

    def _note_spans(self, problems: Sequence[Problem], outages: dict[str, Problem]) -> None:
        """An outage lasts until its path runs. Its cause is the problem that ranked first for longest."""
        ts, present = time.time(), {}
        found: list[tuple[tuple[str, ...], Problem, tuple[str, ...], bool]]
        found = [((one.about, one.subject, one.kind), one, one.paths, False) for one in problems]
        for path, one in outages.items():
            blamed, cause = self._blamed[path], (one.kind, one.subject)
            if ("outage", path, "") not in self._open:
                blamed.clear()
            main = max(blamed, key=blamed.__getitem__, default=None)
            blamed[cause] += 1
            is_main = main != cause == max(blamed, key=blamed.__getitem__)
            found.append((("outage", path, ""), one, (path,), is_main))
        for key, one, users, is_main in found:
            words, named = one.sentence[:MAX_REASON_LENGTH], json.encode(users).decode()
            span, known = Span(ts, key[0], one.kind, key[1], one.severity, words, named), self._open.get(key)
            if known and known.start_ts <= ts:  # Else the clock has stepped back, and it starts anew.
                del self._open[key]
                is_news = is_main if key[0] == "outage" else span.severity == "critical" != known.severity
                span = span._replace(start_ts=known.start_ts) if is_news else known
            if span is not known:
                self._spans.append(span)
            present[key] = span
        self._spans += (one._replace(end_ts=max(ts, one.start_ts)) for one in self._open.values())
        self._open = present

    async def write(self) -> None:
        async with self._writing:
            looks, spans, daemon = list(self._looks), list(self._spans), self._daemon
            self._looks.clear()
            self._spans.clear()
            self._written_at, stop = time.monotonic(), self._stop._replace(start_ts=time.time())
            started_ts, self._started_ts = self._started_ts, None
            if daemon.timeline_error:  # The file may be a new one, or spans may have been dropped.
                spans += self._open.values()
            try:
                await self._worker.submit(partial(timeline.write, self._file, looks, spans, stop, started_ts))
                daemon.timeline_error = None
            except (sqlite3.Error, OSError) as error:
                if not daemon.timeline_error:
                    _log.error("cannot write the timeline", file=str(self._file), error=str(error))
                daemon.timeline_error, self._started_ts = str(error), started_ts
                if getattr(error, "sqlite_errorname", "") in ("SQLITE_CORRUPT", "SQLITE_NOTADB"):
                    self._file.replace(f"{self._file}.damaged")
                self._looks = deque([*looks, *self._looks], _MAX_LOOKS)
                self._spans = deque([*dict.fromkeys(spans), *self._spans], _MAX_SPANS)


def _path_look(path: PathStatus, has_problem: bool) -> PathLook:
    """A trial is of a plan that was last known to fail, so it ends no outage."""
    runs = path.health in _RUNNING and not (path.correction and path.correction.on_trial)
    is_out = has_problem and not runs and path.health not in ("paused", "resting")
    predicted = path.fidelity if runs or path.health == "below_target" else None
    verdict = VERDICTS.index(path.verdict) if path.verdict else None
    return PathLook(path.path, path.target_fidelity, predicted, verdict, runs, is_out)
