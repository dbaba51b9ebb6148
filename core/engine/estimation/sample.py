"""What a sample may hold, and what it says about a link."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import combinations, product
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from apcd.core.belief.counts import (
    BASES,
    Admixture,
    Measured,
    admixture,
    bell_with,
    contrast,
    counted_errors,
    counted_loss,
    error_rates,
)
from apcd.core.engine.estimation.bases import in_frame, qbers_in, state_from
from apcd.core.engine.estimation.metrics import LIFETIMES, METRICS
from apcd.core.network.checked import PositiveSeconds, Probability, Seconds, check_field
from apcd.core.network.link import Alpha, Link
from apcd.core.network.node import NODE_METRICS, CoherenceTime, check_node_keys
from apcd.errors import InputError, suggestion
from apcd.protocol.wire.measuring import Count, Counts, Probed
from apcd.protocol.wire.messages import NODE_TIMES, QBERS

SAMPLE_TYPES: dict[str, Any] = {
    "loss_db": Annotated[float, Meta(ge=0, le=METRICS["loss_db"].high)],
    "f0": Probability,
    "bell": tuple[Probability, Probability, Probability, Probability],
    **{key: CoherenceTime if key in LIFETIMES else Probability for key in NODE_METRICS},
    "up": bool,
    "f0_sd": Probability,
    "counts": Counts,
    **dict.fromkeys(QBERS, Probability),
    "as_measured": bool,
    "attempts": Annotated[int, Meta(ge=1, le=10**18)],
    "heralds": Count,
    "alpha": Alpha,
    "attempt_s": PositiveSeconds,
    "probe": Probed,
    **dict.fromkeys(NODE_TIMES, Seconds),
}

METRIC_OF = dict.fromkeys(("bell", "f0_sd", "counts", "probe", *QBERS), "f0") | dict.fromkeys(
    ("attempts", "heralds"), "loss_db"
)
"""The keys that are another way to give a metric."""
SETTINGS = ("alpha", "as_measured")
"""Those that say how the others were measured."""

EXACT_KEYS = frozenset(("up", "attempt_s", *NODE_TIMES))
"""Those that are taken at their word. A node sends a time only once it is sure of it."""
PLAIN_KEYS = frozenset((*METRICS, "up", "attempt_s"))
COUNTED_KEYS = frozenset(("counts", "heralds", "probe"))

_BELL_SUM_TOLERANCE = 1e-3
_LEAST_ERRORS = 1e-3  # Shares of less mean nothing.
_NO_ERRORS = 1e-9
_STATES = ("f0", "bell", "counts")
_RIVALS = (*combinations(_STATES, 2), *product(_STATES, QBERS), ("loss_db", "heralds"))


@cache
def _sample_type() -> type[msgspec.Struct]:
    fields = [(key, kind, None) for key, kind in SAMPLE_TYPES.items()]
    return msgspec.defstruct("Sample", fields, forbid_unknown_fields=True, gc=False)


def checked_sample(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values in their own types. Raises ``InputError`` unless they are valid on some link."""
    sample = _typed(values)
    if not PLAIN_KEYS.issuperset(sample):
        _check_together(sample)
    return sample


def checked_node_sample(values: Mapping[str, Any]) -> dict[str, Any]:
    check_node_keys(values)
    return _typed(values)


def _typed(values: Mapping[str, Any]) -> dict[str, Any]:
    try:
        checked = msgspec.convert(values, _sample_type())
        return {key: getattr(checked, key) for key in values}
    except msgspec.ValidationError:
        return {key: _checked_value(key, value) for key, value in values.items()}


def _checked_value(key: str, value: Any) -> Any:
    if key not in SAMPLE_TYPES:
        raise InputError(
            f"{key!r} is not one of {', '.join(SAMPLE_TYPES)}{suggestion(str(key), SAMPLE_TYPES)}"
        )
    if key == "probe":
        try:
            return msgspec.convert(value, Probed)
        except msgspec.ValidationError as error:
            raise InputError(f"probe is not what a node reports of one: {error}") from None
    if key != "counts":
        return check_field(_sample_type(), key, value)
    try:
        plain = {basis: [getattr(n, "item", lambda n=n: n)() for n in pair] for basis, pair in value.items()}
        return msgspec.convert(plain, Counts)
    except (msgspec.ValidationError, AttributeError, TypeError):
        raise InputError(
            "counts must be a map from xx, yy or zz to two whole numbers, [same, total]"
        ) from None


def _check_together(sample: Mapping[str, Any]) -> None:
    if of_a_node := [key for key in NODE_TIMES if key in sample]:
        raise InputError(f"{of_a_node[0]} is reported for a node, and not for a link")
    for one, other in _RIVALS:
        if one in sample and other in sample:
            what = "loss" if one == "loss_db" else "raw pair"
            raise InputError(f"{one} and {other} both describe the {what}: give only one")
    if "bell" in sample and abs(sum(sample["bell"]) - 1.0) > _BELL_SUM_TOLERANCE:
        raise InputError(f"bell must be four weights that sum to 1, not to {sum(sample['bell']):.6g}")
    if "f0_sd" in sample and sample.keys().isdisjoint(("f0", "bell", *QBERS)):
        raise InputError("f0_sd is the standard error of f0 or bell: give one of them too")
    if ("attempts" in sample) != ("heralds" in sample):
        raise InputError("attempts and heralds go together: give both")
    if sample.get("heralds", 0) > sample.get("attempts", 0):
        raise InputError(f"{sample['heralds']} heralds cannot come from {sample['attempts']} attempts")
    counted_errors(sample.get("counts", {}), 1.0)


def alpha_of(link: Link, sample: Mapping[str, Any]) -> float | None:
    """The setting that it was measured at. Without one, ``f0`` or ``bell`` is the intended herald's."""
    alpha: float | None = sample.get("alpha")
    if link.alpha is None:
        if alpha is not None:
            raise InputError("alpha belongs to a single-click link, and this link's config has no alpha")
    elif alpha is None and ("counts" in sample or "heralds" in sample):
        if link.alpha[0] != link.alpha[1]:
            raise InputError(
                "counts and heralds on a single-click link need the alpha that they were taken at"
            )
        return link.alpha[0]
    return alpha


def raw_pair(link: Link, sample: Mapping[str, Any], alpha: float | None) -> dict[str, Measured]:
    """What it says of the intended pair: any of ``f0`` and the error rates ``xx``, ``yy`` and ``zz``."""
    mixed = None if alpha is None else admixture(link, alpha)
    if "counts" not in sample:
        return read_pair(sample, mixed) if "f0" in sample or "bell" in sample else {}
    found = counted_errors(sample["counts"], contrast(*map(link.at, link.nodes)))
    # An unknown phase randomises the other two.
    return _intended({key: one for key, one in found.items() if link.phase_locked or key == "zz"}, mixed)


def read_pair(sample: Mapping[str, Any], mixed: Admixture | None) -> dict[str, Measured]:
    """The same, of an instrument's ``f0`` or ``bell``."""
    bell = sample.get("bell")
    f0, sd = sample["f0"] if bell is None else bell[0] / sum(bell), sample.get("f0_sd")
    # A binomial error is 0 where every pair was good, which does not make the value exact.
    variance = None if sd is None or (sd == 0.0 and f0 in (0.0, 1.0)) else sd * sd
    found = {"f0": Measured(f0, variance)}
    if bell is not None:
        rates = zip(BASES, error_rates(bell), strict=True)
        found |= {basis: Measured(rate / sum(bell), variance) for basis, rate in rates}
    return _intended(found, mixed)


def _intended(found: dict[str, Measured], mixed: Admixture | None) -> dict[str, Measured]:
    if mixed is None:
        return found
    added = dict(zip(BASES, error_rates(mixed.weights), strict=True), f0=mixed.weights[0])
    return {key: mixed.intended(measured, added[key]) for key, measured in found.items()}


def error_mix(link: Link, rates: Mapping[str, float]) -> list[float]:
    """The three error rates. Those that are not given keep their part of the link's errors."""
    usual = dict(zip(BASES, error_rates(link.state) if link.state[0] < 1.0 else (1.0,) * 3, strict=True))
    known = [basis for basis in BASES if basis in rates]
    scale = sum(max(rates[basis], 0.0) for basis in known) / (sum(usual[basis] for basis in known) or 1.0)
    guesses = {basis: _third(usual[basis] * scale, [rates[one] for one in known]) for basis in BASES}
    mix = [max(rates.get(basis, guesses[basis]), 0.0) for basis in BASES]
    return mix if any(mix) else list(usual.values())


def _third(guess: float, rates: list[float]) -> float:
    """Two error rates hold the third between their difference and their sum."""
    return min(max(guess, abs(rates[0] - rates[1])), sum(rates)) if len(rates) == 2 else guess


def usual_shares(link: Link) -> list[float]:
    """Each basis's part of the sum of its three error rates."""
    mix = [max(rate, _NO_ERRORS) for rate in error_mix(link, {})]
    return [rate / sum(mix) for rate in mix]


def error_shares(
    link: Link, errors: Mapping[str, Measured], level: float
) -> Iterator[tuple[str, float, Measured]]:
    """Each basis, its usual share and its measured one. Unlike error rates, shares outlast a drift of f0."""
    usual: dict[str, float] = dict(zip(BASES, usual_shares(link), strict=True))
    total = sum(one.value for one in errors.values()) / sum(usual[basis] for basis in errors)
    believed = max(2.0 * (1.0 - level), _LEAST_ERRORS)
    for basis, (rate, variance) in errors.items():
        share = usual[basis] + (rate - usual[basis] * total) / believed
        yield basis, usual[basis], Measured(share, variance and variance / believed**2)


def fidelity_from(errors: Mapping[str, Measured], mix: list[float]) -> Measured | None:
    """From the error rates in some bases, given the proportions of all three."""
    part = sum(rate for basis, rate in zip(BASES, mix, strict=True) if basis in errors) / sum(mix)
    if not part:
        return None
    rates, variance = (
        [one.value for one in errors.values()],
        sum(one.variance or 0.0 for one in errors.values()),
    )
    unmeasured = _third(sum(rates) / part - sum(rates), rates)
    return Measured(1.0 - (sum(rates) + unmeasured) / 2.0, variance / (2.0 * part) ** 2)


def taken_at_its_word(link: Link, values: Mapping[str, Any]) -> Link:
    """The link as this one sample describes it."""
    sample = in_frame(link, checked_sample(values))
    if rates := qbers_in(sample):
        sample["bell"] = state_from(rates, link)[0]
    plain = {key: value for key, value in sample.items() if key in PLAIN_KEYS or key == "bell"}
    alpha = alpha_of(link, sample)
    if "heralds" in sample:
        loss = counted_loss(link, sample["attempts"], sample["heralds"], alpha)
        plain["loss_db"] = METRICS["loss_db"].value(loss.value)
    link = link.updated(plain)
    if (alpha is None and "counts" not in sample) or not (found := raw_pair(link, sample, alpha)):
        return link
    mix = error_mix(link, {basis: one.value for basis, one in found.items()})
    if (fidelity := found.get("f0") or fidelity_from(found, mix)) is None:
        return link
    f0 = METRICS["f0"].value(fidelity.value)
    return link.updated({"f0": f0} if "f0" in sample else {"bell": bell_with(f0, mix)})
