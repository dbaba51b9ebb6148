"""A figure as data, so that it can be tested without being drawn."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

Style = Literal["paper", "operational", "dashed", "dotted", "threshold", "measured"]
"""The planner under one of its two models, a baseline, a line that must be met, or a lab's data."""


class Series(NamedTuple):
    label: str
    y: Sequence[float]
    """NaN where there is nothing to draw."""
    style: Style
    colour: int = 0
    """Tells baselines apart."""
    errors: Sequence[float] | None = None


@dataclass(frozen=True)
class Curves:
    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    series: Sequence[Series]
    _: KW_ONLY
    counts: bool = False
    """The values are whole numbers, drawn as stairs."""
    log_x: bool = False
    log_y: bool = False
    y_from: float | None = None
    claim: tuple[float, str] | None = None
    """Where on the x axis the paper puts something, and what."""


@dataclass(frozen=True)
class Map:
    title: str
    x_label: str
    y_label: str
    z_label: str
    x: Sequence[float]
    y: Sequence[float]
    z: Sequence[Sequence[float]]
    """A row for each y, with NaN where no plan is feasible."""
    log: bool = False


class Finding(NamedTuple):
    """A claim of the paper beside our value under each model."""

    what: str
    claimed: str
    paper: str
    operational: str = ""


@dataclass(frozen=True)
class Sheet:
    title: str
    rows: Sequence[Sequence[Curves | Map]]
    findings: Sequence[Finding]
