"""Keeping what each path has learnt across restarts and reloads."""

from collections.abc import Mapping

from apcd.core.engine.feedback.learning import Learning
from apcd.core.engine.machine import Engine
from apcd.daemon.state.saver import Saver


class Corrections:
    """The reports are saved as they come. A correction that was not fitted yet is fitted after a restart."""

    def __init__(self, engine: Engine, stored: Mapping[str, Learning], saver: Saver) -> None:
        self._engine, self._saver = engine, saver
        self._saved = dict(stored)
        for path, learning in stored.items():
            engine.restore_learning(path, learning)
        self.save_all()

    def save(self, path: str) -> None:
        learning = self._engine.learning(path) if path in self._engine.requests else None
        if learning != self._saved.get(path):
            self._saver.put("corrections", path, learning)
            if learning is None:
                del self._saved[path]
            else:
                self._saved[path] = learning

    def save_all(self) -> None:
        for path in list(self._saved):
            self.save(path)
