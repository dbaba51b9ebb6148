"""Sharing out the free time of a cycle by weight, as slots that can all be had together.

The shares maximise the sum of weight × log share within some limits, and each then takes the earliest time
that is free. The first limits are the resources' totals. A share that finds too little time has met a limit
that no total shows, as the third of three paths that overlap pairwise does. That limit is added, and the
shares are worked out again.

The shares are the best if the paths in the way of each next one are also in each other's way, as on a
line. In general that problem is NP-hard, and some shares come out lower.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from apcd.core.routing.bookings import WHOLE, Bookings, Slots, earliest, joined, length
from apcd.core.routing.claims import Claim

_PRICE_ROUNDS = 150  # They bring the mean of the logarithms to within 0.001 of its best.
_EXACT_ROUNDS = 6  # Rounds that give no time away. Each is a whole packing.
_TIGHTENING = 0.9
"""Each later round leaves more to spare, so that the rounds end."""
ROUNDING = 1e-12  # A share that is short by less has been met.
_ORDERS = 4  # Each is a whole packing, with those that fell short moved to the front.
_SHORTEST_EXTRA_SLOT = 0.1
"""Of a path's share. More slots make a longer cycle."""


class Limit(NamedTuple):
    """The sum of each of these shares times its factor is at most ``room``."""

    factors: Mapping[str, float]
    room: float


class Packing(NamedTuple):
    slots: dict[str, Slots]
    bookings: Bookings
    short: list[str]
    """Those that found too little time."""


def share_out(
    claims: Mapping[str, Claim], weights: Mapping[str, float], reserved: Mapping[str, Slots]
) -> dict[str, Slots]:
    """Each claim's slots. They include those ``reserved`` for it."""
    if len(claims) == 1:  # The usual case, and on a long path the rest would take as long as its search.
        return dict.fromkeys(claims, WHOLE)
    fixed = Bookings()
    for name, claim in claims.items():
        fixed.book(claim, reserved.get(name, ()))
    users = users_of(claims)
    order = packing_order(claims)
    limits = [Limit(parts, 1.0 - fixed.mean_load(resource)) for resource, parts in users.items()]
    limits += [Limit({name: 1.0}, length(fixed.free(claims[name], reserved.get(name, ())))) for name in order]
    for rounds in count(1):
        shares = _filled(_proportional(weights, limits), limits)
        slots, bookings, short = pack(order, claims, shares, fixed, reserved)
        if not short:
            break
        places = {name: place for place, name in enumerate(order)}
        for name in short:
            met = (one for resource, _ in claims[name] for one in users[resource])
            rivals = {one: slots[one] for one in met if places[one] < places[name]}
            factors, room = _limit_met(name, reserved.get(name, ()), rivals, claims, fixed)
            limits.append(Limit(factors, room * _TIGHTENING ** max(rounds - _EXACT_ROUNDS, 0)))
    for name in sorted(order, key=lambda name: shares[name] / weights[name]):
        own = joined((*slots[name], *reserved.get(name, ())))
        extra = _worth_having(bookings.free(claims[name], own), own)
        if extra:
            bookings.book(claims[name], extra)
        slots[name] = joined((*own, *extra))
    return slots


def pack(
    order: Sequence[str],
    claims: Mapping[str, Claim],
    shares: Mapping[str, float],
    fixed: Bookings,
    reserved: Mapping[str, Slots],
) -> Packing:
    """Each takes the earliest free time. If no order fits all, the result is that of the first."""
    tries, has_parts = [], any(part < 1.0 for name in order for _, part in claims[name])
    for wraps in [False] * _ORDERS + [True] * has_parts:
        slots, bookings = {}, Bookings(fixed)
        for name in order:
            claim, own = claims[name], reserved.get(name, ())
            free = bookings.free(claim, own)
            if wraps:  # McNaughton's rule: users of part of a resource follow one another round the cycle.
                start = max(bookings.mean_load(one) / part % 1 if part < 1 else 0.0 for one, part in claim)
                free = bookings.free(claim, (*own, (0.0, start))) + bookings.free(claim, (*own, (start, 1.0)))
            slots[name] = joined(earliest(free, shares[name]))
            bookings.book(claim, slots[name])
        short = [name for name in order if length(slots[name]) < shares[name] - ROUNDING]
        tries.append(Packing(slots, bookings, short))
        if not short:
            return tries[-1]
        order = list(dict.fromkeys((*short, *order)))
    return tries[0]


def _limit_met(
    name: str, own: Slots, rivals: Mapping[str, Slots], claims: Mapping[str, Claim], fixed: Bookings
) -> Limit:
    """Each rival counts with the part of its time in which it is the first to be in the way."""
    claim, factors, bookings = claims[name], {name: 1.0}, Bookings(fixed)
    room = left = length(fixed.free(claim, own))
    resources = dict(claim)
    for rival in sorted(rivals, key=lambda rival: -length(rivals[rival])):
        bookings.book(tuple(part for part in claims[rival] if part[0] in resources), rivals[rival])
        before, left = left, length(bookings.free(claim, own))
        if left < before and rivals[rival]:
            factors[rival] = (before - left) / length(rivals[rival])
    return Limit(factors, room)


def _worth_having(free: Slots, own: Slots) -> Slots:
    shortest = _SHORTEST_EXTRA_SLOT * length(own)
    return tuple(gap for gap in free if gap[1] - gap[0] > shortest or len(joined((*own, gap))) <= len(own))


def _proportional(weights: Mapping[str, float], limits: Sequence[Limit]) -> dict[str, float]:
    """Nearly those of the largest sum of weight × log share. Each must be under some limit.

    Each spends its weight on time at the prices of its limits, and a price follows the demand.
    """
    places = {name: place for place, name in enumerate(weights)}
    rows = np.repeat(np.arange(len(limits)), [len(limit.factors) for limit in limits])
    columns = np.array([places[name] for limit in limits for name in limit.factors])
    rooms = np.maximum([limit.room for limit in limits], ROUNDING)
    parts = np.array([factor for limit in limits for factor in limit.factors.values()]) / rooms[rows]
    budgets, prices = np.array(list(weights.values())), np.ones(len(limits))
    for _ in range(_PRICE_ROUNDS):
        shares = budgets / np.bincount(columns, parts * prices[rows])
        prices *= np.bincount(rows, parts * shares[columns], len(limits))
    return dict(zip(weights, shares.tolist(), strict=True))


def _filled(weights: Mapping[str, float], limits: Sequence[Limit]) -> dict[str, float]:
    """Shares that grow in proportion to ``weights``, each until it meets a limit exactly."""
    shares: dict[str, float] = {}
    # A limit's level only rises as others are met, so an entry of the heap is a lower bound on it.
    heap = [(0.0, index) for index in range(len(limits))]
    while len(shares) < len(weights):
        bound, index = heapq.heappop(heap)
        factors, room = limits[index]
        weight = 0.0
        for name, factor in factors.items():
            if name in shares:
                room -= factor * shares[name]
            else:
                weight += factor * weights[name]
        if weight and (level := max(room, 0.0) / weight) > bound:
            heapq.heappush(heap, (level, index))
        elif weight:
            shares |= {name: level * weights[name] for name in factors if name not in shares}
    return shares


def users_of(claims: Mapping[str, Claim]) -> dict[str, dict[str, float]]:
    users: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for name, claim in claims.items():
        for resource, part in claim:
            users[resource][name] = part
    return users


def packing_order(claims: Mapping[str, Claim]) -> list[str]:
    """Next come the users of the resource that most of those so far use: a maximum cardinality search."""
    users, order, counts = users_of(claims), dict[str, None](), Counter[str]()
    heap = sorted((0, -len(names), resource) for resource, names in users.items())
    while len(order) < len(claims):
        for name in users.pop(heapq.heappop(heap)[2], ()):
            if name not in order:
                order[name] = None
                for resource, _ in claims[name]:
                    if resource in users:
                        counts[resource] += 1
                        heapq.heappush(heap, (-counts[resource], -len(users[resource]), resource))
    return list(order)
