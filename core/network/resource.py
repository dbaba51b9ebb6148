"""Equipment that several links need, such as an optical switch, a Bell-state analyser or a source."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Annotated

from msgspec import Meta

from apcd.core.network.checked import Name, Named
from apcd.core.network.link import Link
from apcd.errors import InputError
from apcd.protocol.plans.steps import Swap
from apcd.protocol.plans.tree import Tree

Load = Counter[tuple[str, int]]
"""A number of links for each resource, which is given by its name and its capacity."""


class Resource(Named, frozen=True, kw_only=True):
    """A ``[[resource]]`` table: at most ``capacity`` of the ``links`` attempt at once."""

    links: Annotated[tuple[Name, ...], Meta(min_length=1)]
    capacity: Annotated[int, Meta(ge=1, le=1_000_000)] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        link, times = Counter(self.links).most_common(1)[0]
        if times > 1:
            raise InputError(f"links names {link!r} twice")


def load_of(links: Iterable[Link]) -> Load:
    """If they all attempt at once."""
    return Counter(resource for link in links for resource in link.resources)


def peak_load(tree: Tree, links: Sequence[Link]) -> Load:
    """The most that attempt at once under a plan. ``links`` are the route's, in order."""
    if not any(link.resources for link in links):
        return Counter()
    peaks: list[Load] = []
    for branch in tree.branches:
        peak = Counter(() if branch.inputs else links[branch.start].resources)
        at_once = isinstance(branch.step, Swap) and branch.step.order == "together"
        for each in branch.inputs:
            peak = peak + peaks[each.index] if at_once else peak | peaks[each.index]
        peaks.append(peak)
    return peaks[-1]


def overload(load: Load) -> str | None:
    """A resource that cannot bear the load, in words."""
    for (name, capacity), count in load.items():
        if count > capacity:
            return f"{count} links of resource {name!r} at once, which has capacity = {capacity}"
    return None
