"""What a rehearsal found. Times are seconds from its start."""

from collections.abc import Sequence

from msgspec import Struct


class Moment(Struct, frozen=True, kw_only=True):
    """One request at ``time_s``, and the pairs that its applications got since the moment before."""

    time_s: float
    true_fidelity: float | None
    """Of the plan in force, by the model on the true hardware. None if it makes no pairs there."""
    pairs: int
    rate_hz: float
    pairs_fidelity: float | None
    """The mean of ``true_fidelity`` over those pairs, each at its own time."""
    seen_fidelity: float | None
    """The mean over their simulated states. It needs no model, but is off by about 0.4/√pairs."""
    predicted_fidelity: float | None = None
    """From here on it is what apcd believed."""
    fidelity_interval: tuple[float, float] | None = None
    verdict: str | None = None
    confirm_s: float | None = None
    goodput_hz: float = 0.0


class PlanChange(Struct, frozen=True, kw_only=True):
    time_s: float
    cause: str
    why: str
    running: bool
    nodes: tuple[str, ...]
    plan: str
    """In words, or why the request is stopped."""


class Problem(Struct, kw_only=True):
    time_s: float
    until_s: float | None = None
    """None if it lasted to the end."""
    what: str


class Course(Struct, kw_only=True):
    """Of one request."""

    target_fidelity: float
    moments: list[Moment] = []
    changes: list[PlanChange] = []


class Rehearsal(Struct, frozen=True, kw_only=True):
    duration_s: float
    seed: int
    raw_pairs: int
    requests: dict[str, Course]
    problems: list[Problem]


def mean_fidelity(moments: Sequence[Moment], *, seen: bool = False) -> float | None:
    """Of all their pairs."""
    parts = [(one.seen_fidelity if seen else one.pairs_fidelity, one.pairs) for one in moments]
    known = [(fidelity, pairs) for fidelity, pairs in parts if fidelity is not None]
    return sum(f * pairs for f, pairs in known) / sum(pairs for _, pairs in known) if known else None


def dark_link(name: str) -> str:
    return f"link {name!r} is dark"
