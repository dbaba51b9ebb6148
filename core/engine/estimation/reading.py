"""A link's readings at one moment: how they differ from another's, and how much worse the truth may be."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from apcd.core.belief.counts import BASES, bell_with, error_rates
from apcd.core.engine.estimation.metrics import METRICS
from apcd.core.network.link import Link
from apcd.core.network.node import NODE_METRICS, Node
from apcd.protocol.wire.messages import NODE_TIMES

_MIX_SIGMAS = 3.0
_CHANGE_OF_DOUBT = 1.8
_LEAST_DOUBT = 4.0  # Parts of the threshold.


class Reading(NamedTuple):
    """Safe to hand to another thread."""

    link: Link
    doubts: Mapping[tuple[str, str], float]
    """The standard deviation of each noisy number, by node (empty for the link itself) and metric."""


def movement(then: Reading, now: Reading, limits: Mapping[str, float]) -> str | None:
    """What has crossed its threshold, in words. A level must move by more than its own doubt explains."""
    before, link = then.link, now.link
    if link.up != before.up:
        return f"{link.name} is {'up' if link.up else 'down'}"
    if link.barred != before.barred:
        return link.barred or f"{link.name} is back"
    if link.attempt_s != before.attempt_s:
        return f"{link.name} attempt_s went from {before.attempt_time_s:.3g} to {link.attempt_time_s:.3g}"
    for key in METRICS:
        if why := _moved(before, link, key, limits[key], now.doubts.get(("", key), 0.0)):
            return why
    sd, sd_then = now.doubts.get(("", "f0"), 0.0), then.doubts.get(("", "f0"), 0.0)
    if max(sd, sd_then) > max(_CHANGE_OF_DOUBT * min(sd, sd_then), limits["f0"] / _LEAST_DOUBT):
        return f"the uncertainty of {link.name} f0 went from ±{sd_then:.2g} to ±{sd:.2g}"
    for name in link.nodes if link.ends != before.ends else ():
        for key in NODE_TIMES:
            if (new_s := getattr(link.node(name), key, None)) and new_s != getattr(
                before.node(name), key, None
            ):
                return f"node {name} has timed its {key} at {new_s:.3g}"
        for key in NODE_METRICS:
            if why := _moved(
                before.at(name), link.at(name), key, limits[key], now.doubts.get((name, key), 0.0), name
            ):
                return why
    if link.bell is not before.bell:
        limit = max(limits["f0"], _MIX_SIGMAS * sd)
        new, old = link.state, before.state
        scale = (1.0 - new[0]) / (1.0 - old[0]) if old[0] < 1.0 else 0.0
        if any(abs(a - b * scale) > limit for a, b in zip(new[1:], old[1:], strict=True)):
            return f"{link.name} has another mix of errors"
    return None


def _moved(before: Link, link: Link, key: str, limit: float, sd: float, node: str = "") -> str | None:
    if key != "f0" and getattr(before, key) == getattr(link, key):
        return None
    metric = METRICS[key]
    old, new = metric.read(before) or 0.0, metric.read(link) or 0.0
    if abs(new - old) <= max(limit, metric.search_sigmas * sd):
        return None
    name = f"node {node}" if node else link.name
    return f"{name} {key} went from {metric.value(old):.4g} to {metric.value(new):.4g}"


def worse_links(readings: Collection[Reading]) -> list[dict[str, Link]]:
    """Independent ways in which the links of one plan may be worse, by one standard deviation each.

    There is one for the raw fidelity, one for each basis's share of errors, and one for all other metrics.
    Within each, the links and nodes split the deviation so that their independent errors add in quadrature.
    """
    squares: dict[str, dict[str, float]] = {}
    for link, doubts in readings:
        for (node, key), sd in doubts.items():
            squares.setdefault(key, {})[f"/{node}" if node else link.name] = sd * sd
    totals = {key: math.sqrt(sum(each.values())) for key, each in squares.items()}
    groups = [{key: totals.pop(key)} for key in ("f0", *BASES) if key in totals] + [totals]
    return [{one.link.name: _worsened(one, group) for one in readings} for group in groups if group]


def _worsened(reading: Reading, totals: Mapping[str, float]) -> Link:
    link = reading.link
    values: dict[str, dict[str, Any]] = {}
    for (node, key), sd in reading.doubts.items():
        if key in totals and key in BASES:
            rates = error_rates(link.state)
            more = 1.5 * sum(rates) * sd * sd / totals[key]  # A third of it goes into their sum.
            mix = [rate + more * (basis == key) for basis, rate in zip(BASES, rates, strict=True)]
            values[node] = {"bell": bell_with(link.state[0], mix)}
        elif key in totals:
            metric = METRICS[key]
            number = metric.read(link.at(node) if node else link) or 0.0
            values.setdefault(node, {})[key] = metric.value(number + metric.worse * sd * sd / totals[key])
    for node, own in values.items():
        if node:
            link = link.with_node((link.node(node) or Node(name=node)).updated(own))
        else:
            if "f0" in own and link.bell is not None:
                own["bell"] = bell_with(own.pop("f0"), error_rates(link.bell))
            link = link.updated(own)
    return link
