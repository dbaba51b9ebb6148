"""What a replay comes to, in the words that the terminal and the report share."""

import math
from collections.abc import Iterator, Mapping

from apcd.terminal import format_duration
from apcd.tools.replay.result import ADAPTIVE, LEVEL, RequestResult, rivals, standings

AS_A_WHOLE = "means over the requests by weight, geometric for gains"
_MOST_NAMES = 5  # More would bury the sentence.
_SURE_ENOUGH = 0.9  # Any noisy log leaves a few moments in doubt.


def verdict(requests: Mapping[str, RequestResult]) -> Iterator[str]:
    """Of one request, or of several as a whole."""
    found = standings(requests)
    own, named = found[ADAPTIVE], rivals(found)
    if len(requests) == 1:
        yield from _own_troubles(*requests.values())
    for policy in named:
        other, name = found[policy], f"the best baseline, {policy}" if policy == named[0] else policy
        noise = ", but the log is too noisy to tell them apart" * other.gain_in_doubt
        if (gain := other.adaptive_gain) and gain < 1.0 - LEVEL:
            yield f"adaptive lost to {name}: it delivered {gain:.2f} times as much{noise}"
            if own.seconds_below_target < (1.0 - LEVEL) * other.seconds_below_target:
                mine, theirs = (format_duration(round(one.seconds_below_target, 2)) for one in (own, other))
                yield f"it kept to the target for longer, though: {mine} below it, against {theirs}"
        elif gain:
            yield f"adaptive delivered {gain:.2f} times {name}{noise}"
        if only := [one for one in own.unserved if one not in other.unserved]:
            yield f"adaptive lost to {policy}, which alone delivered to {_listed(only)}"
        if only := [one for one in other.unserved if one not in own.unserved]:
            yield f"{policy} delivered nothing to {_listed(only)}, which adaptive served"
    lost_on = [name for name, one in requests.items() if min(_changes(one), default=0.0) < -LEVEL]
    if lost_on and len(requests) > 1:
        yield f"some baseline beat adaptive on {len(lost_on)} of {len(requests)} requests: {_listed(lost_on)}"


def _own_troubles(request: RequestResult) -> Iterator[str]:
    low, high = request.scores[ADAPTIVE].good_pairs_range
    if not high and request.changes and (reason := request.changes[-1].plan.reason):
        yield f"adaptive delivered nothing: {reason}"
    elif low < _SURE_ENOUGH * high:
        yield f"the log cannot tell when adaptive met the target: {low:,.0f} to {high:,.0f} good pairs"


def by_interest(requests: Mapping[str, RequestResult], most: int) -> tuple[dict[str, RequestResult], int]:
    """All, and how many to show. Of many, the largest gains and losses lead, and no quiet one is shown."""
    if len(requests) <= most:
        return dict(requests), len(requests)

    def interest(request: RequestResult) -> tuple[float, float, int]:
        own, change = request.scores[ADAPTIVE], max(map(abs, _changes(request)), default=0.0)
        return change * (change > LEVEL), round(own.seconds_below_target), own.plan_changes

    keys = {name: interest(request) for name, request in requests.items()}
    ranked = {name: requests[name] for name in sorted(keys, key=keys.__getitem__, reverse=True)}
    return ranked, min(sum(map(any, keys.values())), most)


def _changes(request: RequestResult) -> Iterator[float]:
    """The logarithm of the gain over each rival."""
    own = request.scores[ADAPTIVE]
    for other in (request.scores[policy] for policy in rivals(standings({"": request}))):
        if own.delivers and other.delivers:
            yield math.log(own.good_pairs / other.good_pairs)
        elif own.delivers or other.delivers:
            yield math.inf if own.delivers else -math.inf


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more:,} more" * (more > 0)
