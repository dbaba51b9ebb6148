"""The reply to ``timeline``: what the daemon has recorded. Times are Unix seconds, on its clock."""

from msgspec import Struct

from apcd.protocol.wire.replies import Reply, Verdict


class Sums(Struct, frozen=True, kw_only=True):
    pairs: int
    recorded_s: float
    """For how long the daemon ran and had the request."""
    confirmed_s: float
    """Measurements confirmed its target."""
    unconfirmed_s: float
    """It ran, but its target rested on the config or on too few tests."""
    outage_s: float
    """The rest of the time was spent paused, or waiting for applications."""


class PathPoint(Sums, frozen=True, kw_only=True):
    """A path from ``ts`` for one ``step_s``. Fidelities are None unless it ran."""

    ts: float
    target: float
    predicted: float | None
    predicted_worst: float | None
    measured: float | None
    """From the tests of that time alone. They count in batches, so a slow path has it in few points."""
    measured_worst: float | None
    verdict: Verdict | None
    """The worst of that time."""


class LinkPoint(Struct, frozen=True, kw_only=True):
    """What was believed of a link from ``ts`` for one ``step_s``."""

    ts: float
    believed: dict[str, float]
    """By metric, the mean."""
    worst: dict[str, float]
    down_s: float


class Period(Struct, frozen=True, kw_only=True):
    """A problem, a path's outage with its cause, or a stop of the daemon. One that goes on has no end."""

    start_ts: float
    end_ts: float | None
    kind: str
    subject: str
    severity: str
    text: str


class PathRecord(Sums, frozen=True, kw_only=True):
    """A path's sums over the window, and its points. Where nothing was recorded there is no point."""

    path: str
    points: tuple[PathPoint, ...]


class Timeline(Reply, frozen=True, kw_only=True):
    """The window is widened to whole steps of the record. Each list is oldest first."""

    since_ts: float
    until_ts: float
    step_s: float
    paths: tuple[PathRecord, ...]
    links: dict[str, tuple[LinkPoint, ...]]
    problems: tuple[Period, ...]
    outages: tuple[Period, ...]
    """When a path was wanted and was stopped, on trial or below target. ``subject`` is the path."""
    stops: tuple[Period, ...]
    """When the daemon did not run."""
    left_out: int = 0
    """How many of the shortest problems, outages and stops did not fit."""
