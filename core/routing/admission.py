"""Reserving time for the requests that ask for a least rate."""

from collections import defaultdict
from collections.abc import Mapping

from apcd.core.routing.bookings import Bookings, Slots, earliest, length
from apcd.core.routing.claims import Use, connected
from apcd.core.routing.sharing import ROUNDING, pack, packing_order

_MOST_REPACKED = 32  # Requests. Packing a larger group again for each newcomer would stall the engine.


def reserve(uses: Mapping[str, Use]) -> tuple[dict[str, Slots], dict[str, float]]:
    """Admit each of ``uses``, in order, if it fits beside those admitted before it.

    Returns the slots of those admitted, and for each of the others the share that it could have had.
    """
    reserved: dict[str, Slots] = {}
    refused: dict[str, float] = {}
    users: defaultdict[str, dict[str, None]] = defaultdict(dict)
    bookings, claims = Bookings(), {name: one.claim for name, one in uses.items()}
    for name, (claim, _, need) in uses.items():
        free = bookings.free(claim)
        if length(free) >= need - ROUNDING:
            reserved[name] = earliest(free, need)
            bookings.book(claim, reserved[name])
        else:
            # There may be room once the others are packed differently.
            group = connected([name], claims, users, _MOST_REPACKED + 1)
            packed = None
            if len(group) <= _MOST_REPACKED:
                order = packing_order({one: claims[one] for one in group})
                packed = pack(order, claims, {one: uses[one].need for one in group}, Bookings(), {})
            if packed is None or packed.short:
                refused[name] = length(free)
                continue
            reserved |= packed.slots
            bookings = Bookings(bookings, packed.bookings)
        for resource, _ in claim:
            users[resource][name] = None
    return reserved, refused
