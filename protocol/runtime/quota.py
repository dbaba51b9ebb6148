"""Where a job's finished pairs go."""

from dataclasses import dataclass, field

from apcd.protocol.runtime.application import Handover


@dataclass
class Quota(Handover):
    """An end that has had all it wants stays in the run, since the other may be about to finish its last."""

    wanted: int = 0
    names: list[str] = field(default_factory=list)
    """Of the pairs that the application was given."""

    @property
    def is_met(self) -> bool:
        return len(self.names) >= self.wanted

    async def room(self) -> None:
        while self.is_met:
            await self._changed
        await super().room()

    def want(self, wanted: int) -> None:
        if wanted > self.wanted:
            self.wanted = wanted
            self._wake()
