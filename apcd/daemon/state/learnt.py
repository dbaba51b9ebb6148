"""Keeping what counts have shown across restarts and upgrades."""

import time

from apcd.config import Config
from apcd.core.belief.saving import Saved, restore, saved_rows
from apcd.core.engine.machine import Engine
from apcd.daemon.state.old_learning import carry_over
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import Contents

_SAVE_EVERY_S = 1.0  # Nodes report every few seconds, and a large belief takes milliseconds to go through.


class Learnt:
    def __init__(self, engine: Engine, stored: Contents, saver: Saver) -> None:
        self.is_ready = False
        """Until the kernels are loaded, no count can be weighed."""
        self._engine, self._saver, self._learner = engine, saver, engine.telemetry.learner
        self._saved: dict[str, Saved | None] = dict(stored.belief)
        self._old = stored.corrections
        self._wall_offset, self._save_at = time.time() - time.monotonic(), 0.0
        self._updates_saved = 0
        restore(self._learner, stored.belief, self._wall_offset)
        for request in self._learner.tallies.keys() - engine.requests.keys():
            self._learner.forget(request)

    def start(self, config: Config) -> None:
        """Call once the kernels are loaded. The old rows go in the same write that has what they became."""
        for path, learning in self._old.items():
            if path in self._engine.requests:
                carry_over(path, learning, self._engine, config, time.monotonic())
            self._saver.put("corrections", path, None)
        self._old, self.is_ready = {}, True
        self.save()

    def reset(self, path: str | None) -> None:
        """Of one request, or of all. Before its first search, only its stored plan names its links."""
        engine, belief = self._engine, self._learner.belief
        for name in list(engine.requests) if path is None else [path]:
            engine.reset_learning(name)
            if self._old.pop(name, None):
                self._saver.put("corrections", name, None)
        used = belief.watches if path is None else engine.plans[path].links if path in engine.plans else ()
        belief.forget_links([link for link in used if link in belief.watches])
        self.save()

    def tick(self, now: float) -> None:
        if now >= self._save_at:
            self._save_at = now + _SAVE_EVERY_S
            self.save()

    def save_news(self) -> None:
        """For a plan that follows from them, or a restart would undo it."""
        if self._learner.belief.updates != self._updates_saved:
            self.save()

    def save(self) -> None:
        before, self._saved, self._updates_saved = self._saved, {}, self._learner.belief.updates
        for name, row in saved_rows(self._learner, self._wall_offset):
            self._saved[name] = row
            if row is not None and row != before.get(name):
                self._saver.put("belief", name, row)
        for name in before.keys() - self._saved.keys():
            self._saver.put("belief", name, None)
