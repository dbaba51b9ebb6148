"""The one interface of the models: the grid, streams, the paper's, GHZ and CV."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Generic, TypeVar

from apcd.core.network.link import Link

Links = Mapping[str, Link]
PlanT = TypeVar("PlanT")


class Model(ABC, Generic[PlanT]):
    """The steps of one plan, checked and encoded once, so that each prediction is cheap. Not thread-safe."""

    @abstractmethod
    def assess(self, plan: PlanT, links: Links) -> PlanT:
        """The plan, which has these steps, with its figures and its verdict on these values."""

    def glance(self, plan: PlanT, links: Links, *fidelities: float) -> PlanT:
        """Like ``assess``, but its figures may be rough while they are clear of the target and of these."""
        return self.assess(plan, links)

    def pin(self, links: Links) -> None:
        """Do the slow part now, on these values. All later figures rest on that."""
