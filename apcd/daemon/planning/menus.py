"""The cache of jobs' plans: a menu for each pair of nodes that has asked of late, searched on a thread."""

import asyncio
import time
from functools import partial
from typing import NamedTuple

from apcd.core.engine.machine import Engine
from apcd.core.engine.search import Setup
from apcd.core.jobs.menu import Menu, search_menu
from apcd.daemon.process.worker import Worker

_MOST_MENUS = 1024  # Each has some tens of plans.
_REFRESH_S = 5.0  # For small moves of the links. About as long as nodes take to report.
_REST_PER_SEARCH = 10.0  # Times as long as it took, so that large menus leave the processor free.

Ends = tuple[str, str]


class _Entry(NamedTuple):
    menu: Menu
    setup: Setup
    refresh_at: float


class Menus:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._worker = engine, Worker("plan-jobs")
        self._entries: dict[Ends, _Entry] = {}
        self._searches: dict[Ends, asyncio.Task[Menu]] = {}

    def at_hand(self, ends: Ends) -> Menu | None:
        """One that is close enough to the believed links. If they have moved at all, the next is closer."""
        entry, links = self._entries.get(ends), self._engine.links
        if entry is None or entry.setup is not self._engine.setup:
            return None
        has_moved = any(links[name] is not then for name, then in entry.menu.links.items())
        if has_moved and time.monotonic() > entry.refresh_at and not self._searches:
            self.search(ends)
        return None if entry.menu.is_outdated(links) else entry.menu

    def search(self, ends: Ends) -> asyncio.Task[Menu]:
        if ends not in self._searches:
            self._searches[ends] = asyncio.create_task(self._search(ends))
        return self._searches[ends]

    async def _search(self, ends: Ends) -> Menu:
        setup, links, began = self._engine.setup, dict(self._engine.links), time.monotonic()
        whole = self._engine.loop.orders.slots.whole
        try:
            menu = await self._worker.submit(
                partial(search_menu, setup.router, setup.options, links, whole, *ends)
            )
        finally:
            del self._searches[ends]
        self._entries.pop(ends, None)
        now = time.monotonic()
        self._entries[ends] = _Entry(menu, setup, now + max(_REFRESH_S, _REST_PER_SEARCH * (now - began)))
        if len(self._entries) > _MOST_MENUS:
            del self._entries[next(iter(self._entries))]
        return menu
