"""Figures by basis: which Bell state they are of, and what they leave open."""

import math
from collections.abc import Mapping
from typing import Any

from apcd.core.belief.counts import BASES, bell_with, error_rates, wrong_outcomes
from apcd.core.network.link import BELL_STATES, Link, corrected
from apcd.errors import InputError
from apcd.protocol.plans.maps import Bell
from apcd.protocol.wire.messages import QBERS

_BASIS_OF = dict(zip(QBERS, BASES, strict=True))
_FLIPS = {"phi+": (), "psi+": ("yy", "zz"), "psi-": ("xx", "zz"), "phi-": ("xx", "yy")}
"""The bases in which each state gives the outcomes that Φ+ never does."""
_MOSTLY_WRONG = 2.0 / 3.0  # Noise leads towards a half. This takes a Werner state with no Φ+ in it.
_SURE_SIGMAS = 3.0


def qbers_in(sample: Mapping[str, Any]) -> dict[str, float]:
    """By basis."""
    return {basis: sample[key] for key, basis in _BASIS_OF.items() if key in sample}


def in_frame(link: Link, sample: Mapping[str, Any]) -> dict[str, Any]:
    """A checked sample as if the link made Φ+. Raises ``InputError`` if it is clearly of another state."""
    values = dict(sample)
    state = link.bell_state if values.pop("as_measured", False) else "phi+"
    flips = _FLIPS[state]
    values |= {key: round(1.0 - values[key], 15) for key in values if _BASIS_OF.get(key) in flips}
    if flips and "bell" in values:
        values["bell"] = corrected(values["bell"], state)
    if flips and "counts" in values:
        counts = values["counts"].items()
        values["counts"] = {key: (n - same if key in flips else same, n) for key, (same, n) in counts}
    # Nodes send counts with heralds and correct each pair, so what they find is a fault to learn of.
    is_of_nodes = "heralds" in values and not sample.get("as_measured")
    if not is_of_nodes and values.get("alpha", 0.0) <= 0.5:  # A higher alpha spoils most pairs.
        _check_state(link, values, flips)
    if len(rates := qbers_in(values)) == len(BASES):
        values = {key: value for key, value in values.items() if key not in QBERS}
        values["bell"] = state_from(rates, link)[0]
    return values


def _check_state(link: Link, values: Mapping[str, Any], flips: tuple[str, ...]) -> None:
    rates = (
        dict(zip(BASES, error_rates(values["bell"]), strict=True)) if "bell" in values else qbers_in(values)
    )
    sides = {key: rate > 0.5 for key, rate in rates.items() if max(rate, 1.0 - rate) > _MOSTLY_WRONG}
    for basis, (same, total) in values.get("counts", {}).items():
        excess = 2 * wrong_outcomes(basis, same, total) - total
        if abs(excess) > max(_SURE_SIGMAS * math.sqrt(total), (2.0 * _MOSTLY_WRONG - 1.0) * total):
            sides[basis] = excess > 0
    if not any(sides.values()):
        return
    fits = [
        state
        for state, own in _FLIPS.items()
        if all((basis in own) == (is_wrong != (basis in flips)) for basis, is_wrong in sides.items())
    ]
    if not fits:
        raise InputError("the three bases fit no Bell state: are one basis's outcomes or sign reversed?")
    advice = "send as_measured = true with them" if link.bell_state in fits else "set bell_state on the link"
    raise InputError(
        f"the measurements look like {' or '.join(fits)}, and not {link.bell_state if flips else 'phi+'}: "
        f"if link {link.name!r} is meant to make that, {advice}"
    )


def other_state(link: Link) -> str | None:
    """The Bell state that most of its pairs are in, unless that is the one it is meant to make."""
    weights = zip(BELL_STATES, corrected(link.state, link.bell_state), strict=True)
    return next((state for state, weight in weights if weight > 0.5 and state != link.bell_state), None)


def state_from(rates: Mapping[str, float], usual: Link) -> tuple[Bell, float]:
    """The state with these error rates, and the standard deviation that unmeasured bases give its fidelity.

    Two rates hold the third between their difference and their sum, and its middle is taken. One rate says
    nothing of the error that its basis cannot see, which is taken as no rarer than usual, or than the others.
    """
    others, doubt = max(rates.values()), min(rates.values()) / math.sqrt(12.0) * (len(rates) == 2)
    if len(rates) == 1:
        doubt = max(others / 2.0, *(w for key, w in zip(BASES, usual.state[1:], strict=True) if key in rates))
        others = others / 2.0 + doubt
    errors = [rates.get(basis, others) for basis in BASES]
    a, b, c, d = (round(one, 15) for one in bell_with(max(1.0 - sum(errors) / 2.0, 0.0), errors))
    return (a, b, c, d), doubt
