"""Keeping what each path has learnt across restarts, reloads and upgrades."""

from functools import partial

from apcd.config import Config
from apcd.core.engine.feedback.learning import Learning
from apcd.core.engine.machine import Engine
from apcd.daemon.process.worker import Worker
from apcd.daemon.state.old_learning import brought_forward
from apcd.daemon.state.saver import Saver


class Corrections:
    """The reports are saved as they come. A correction that was not fitted yet is fitted after a restart."""

    def __init__(self, engine: Engine, stored: dict[str, Learning], saver: Saver) -> None:
        self.restored = False
        self._engine, self._saver = engine, saver
        self._saved = stored

    async def restore(self, config: Config, worker: Worker) -> None:
        """Call once the kernels are loaded: the engine runs them for whatever has a correction."""
        links, learnt = dict(self._engine.links), {}
        for path, learning in list(self._saved.items()):
            learnt[path] = await worker.submit(partial(brought_forward, learning, links, config))
        for path in self._saved:
            self._engine.restore_learning(path, learnt[path])
        self.restored = True
        self.save_all()

    def reset(self, path: str) -> None:
        self._engine.reset_learning(path)
        self._put(path, None)

    def save(self, path: str) -> None:
        if self.restored:
            self._put(path, self._engine.learning(path) if path in self._engine.requests else None)

    def save_all(self) -> None:
        for path in list(self._saved):
            self.save(path)

    def _put(self, path: str, learning: Learning | None) -> None:
        if learning != self._saved.get(path):
            self._saver.put("corrections", path, learning)
            if learning is None:
                del self._saved[path]
            else:
                self._saved[path] = learning
