"""Holding a plan back until others have given up the link time that it takes."""

from collections import defaultdict
from collections.abc import Iterator

from apcd.daemon.switching.switch import Switcher
from apcd.daemon.switching.versions import Proposal, VersionedPlan

_WHOLE = 1.0 + 1e-9  # Shares that add up to 1 may round to a little more.


def ready_proposals(waiting: dict[str, Proposal], switcher: Switcher) -> Iterator[Proposal]:
    """Take from ``waiting``, in order, each that can be proposed now. Propose it before asking for the next.

    The engine's shares add up, but a path that must ask its nodes first still holds its old share. It is
    waited for only while it is switching, and every switch ends, so nothing waits for ever.
    """
    if not waiting:
        return
    contested: set[str] = set()
    for path in switcher.transitions:
        contested |= _switching_links(path, switcher)
    load: defaultdict[str, float] | None = None
    for path, proposal in list(waiting.items()):
        if contested and (wanted := contested & _shares(proposal).keys()):
            load = _load(switcher) if load is None else load
            held, share = _held(path, switcher), proposal.plan.share if proposal.plan else 0.0
            extras = ((link, share - held.get(link, 0.0)) for link in wanted)
            if any(extra > 0 and load[link] + extra > _WHOLE for link, extra in extras):
                continue
        if load is not None:
            _add(load, _held(path, switcher), -1.0)
        yield waiting.pop(path)
        contested |= _switching_links(path, switcher)
        if load is not None:
            _add(load, _held(path, switcher))


def _switching_links(path: str, switcher: Switcher) -> set[str]:
    transition = switcher.transitions.get(path)
    return set(_held(path, switcher)) if transition and transition.phase != "save" else set()


def _load(switcher: Switcher) -> defaultdict[str, float]:
    load: defaultdict[str, float] = defaultdict(float)
    for path in switcher.in_force.keys() | switcher.transitions.keys():
        _add(load, _held(path, switcher))
    return load


def _add(load: defaultdict[str, float], shares: dict[str, float], sign: float = 1.0) -> None:
    for link, share in shares.items():
        load[link] += sign * share


def _held(path: str, switcher: Switcher) -> dict[str, float]:
    """The most of each link that the path may come to hold without a further proposal."""
    transition = switcher.transitions.get(path)
    held = {} if transition and transition.phase == "save" else _shares(switcher.in_force.get(path))
    for coming in (transition.versioned, transition.successor) if transition else ():
        held |= {link: max(share, held.get(link, 0.0)) for link, share in _shares(coming).items()}
    return held


def _shares(holder: VersionedPlan | Proposal | None) -> dict[str, float]:
    return dict.fromkeys(holder.plan.links, holder.plan.share) if holder and holder.plan else {}
