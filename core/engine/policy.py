"""When to re-plan."""

from typing import Annotated

from msgspec import Meta, field

from apcd.core.engine.schedule import Cron, time_zone
from apcd.core.network.checked import Checked, Probability, Seconds

Fraction = Annotated[float, Meta(ge=0, le=1000)]
Period = Annotated[float, Meta(ge=1e-3, le=1e9)]


class Thresholds(Checked, frozen=True, kw_only=True):
    """How far a metric may move from the value last planned on. ``f0`` also covers each Bell weight."""

    f0: Probability = 0.001
    loss_db: Fraction = 0.1
    p1: Probability = 1e-4
    p2: Probability = 2e-4
    p_meas: Probability = 2e-4
    t2_fraction: Fraction = 0.05


class Smoothing(Checked, frozen=True, kw_only=True):
    """Time constants in seconds. A metric without one has its drift learnt."""

    f0: Seconds | None = None
    loss_db: Seconds | None = None
    p1: Seconds | None = None
    p2: Seconds | None = None
    p_meas: Seconds | None = None
    t2_s: Seconds | None = None


class ReplanPolicy(Checked, frozen=True, kw_only=True):
    """The ``[replan]`` table."""

    interval_s: Period | None = None
    cron: Annotated[str, Meta(max_length=1000)] | None = None
    timezone: str = "UTC"
    thresholds: Thresholds = field(default_factory=Thresholds)
    smoothing_s: Smoothing = field(default_factory=Smoothing)
    margin: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    caution: Fraction = 2.5
    hysteresis: Fraction = 0.04
    reroute_gain: Fraction = 0.1
    hold_down_s: Seconds = 0.0
    refresh_s: Seconds = 1.0
    retry_s: Period = 5.0
    stale_s: Period = 300.0
    feedback: bool = True
    probes: bool = True
    measure_share: Annotated[float, Meta(ge=0, le=0.5)] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        time_zone(self.timezone)
        if self.cron is not None:
            Cron(self.cron, self.timezone)
