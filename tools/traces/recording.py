"""A daemon's telemetry and plans, copied to a trace."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from apcd.protocol.clients.subscriber import Follower
from apcd.protocol.wire.messages import PlanUpdate, SampleEcho
from apcd.trace_file import Sample, TraceWriter

_FLUSH_S = 0.05  # The most that a kill loses.
_LAST_WORDS_S = 10.0  # A flood must not keep it from ending.
_MESSAGES_AT_ONCE = 256  # A few milliseconds of work.
_BACKLOG_MESSAGES = 32  # Fewer than this between two flushes, and the recording has caught up.


class Recording:
    """``missed`` counts the daemon's samples that never arrived, and ``warn`` hears of the first."""

    def __init__(self, writer: TraceWriter, warn: Callable[[str], None]) -> None:
        self.samples = self.plans = self.missed = 0
        self._writer = writer
        self._warn = warn
        self._messages = 0
        self._next_number: int | None = None
        self._written: defaultdict[tuple[str, str], dict[str, Any]] = defaultdict(dict)

    async def run(self, follower: Follower, seconds: float | None) -> None:
        """Until the time is up or it is cancelled, and then for as long as a backlog lasts."""
        copying = asyncio.create_task(self._copy(follower))
        try:
            await self._flush_until(copying, float("inf") if seconds is None else seconds)
        finally:
            try:
                await self._flush_until(copying, _LAST_WORDS_S, or_quiet=True)
            finally:
                copying.cancel()

    def take(self, message: PlanUpdate | SampleEcho) -> None:
        if isinstance(message, PlanUpdate):
            self._writer.write_plan(message.ts, message.path, message.version, message.plan, message.why)
            self.plans += 1
            return
        written = self._written[message.source, message.link]
        if message.number:
            self._count_gap(message.number)
        elif message.values.items() <= written.items():
            return  # The daemon repeats its values whenever anybody subscribes.
        written.update(message.values)
        self._writer.write_sample(
            Sample(message.received, message.link, message.values, message.ts, kind=message.source)
        )
        self.samples += 1

    def _count_gap(self, number: int) -> None:
        """A number that falls is that of a daemon that has restarted."""
        expected, self._next_number = self._next_number or number, number + 1
        gap = number - expected if number >= expected else number - 1
        if gap and not self.missed:
            self._warn("samples are being missed: [daemon] record has the daemon write a trace itself")
        self.missed += gap

    async def _copy(self, follower: Follower) -> None:
        async for message in follower:
            self.take(message)
            self._messages += 1
            if self._messages % _MESSAGES_AT_ONCE == 0:
                await asyncio.sleep(0)  # Under a flood, nothing else would let a signal in.

    async def _flush_until(self, copying: asyncio.Task[None], seconds: float, or_quiet: bool = False) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            before = self._messages
            await asyncio.wait([copying], timeout=min(left, _FLUSH_S))
            if copying.done():
                copying.result()  # It ends only by raising.
            if self._messages != before:
                self._writer.flush()
            if or_quiet and self._messages - before < _BACKLOG_MESSAGES:
                return
