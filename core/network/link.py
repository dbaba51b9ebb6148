"""One quantum link and the hardware at its two ends."""

import copy
import math
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, structs

from apcd.core.validation.checked import (
    Checked,
    Name,
    PositiveProbability,
    PositiveSeconds,
    Probability,
    Seconds,
    check_field,
    check_name,
    field_types,
)
from apcd.core.validation.errors import InputError, suggestion

Bell = tuple[float, float, float, float]
"""The weights of Φ+, Ψ+, Ψ− and Φ−."""

FIBRE_KM_PER_S = 2e5
FIBRE_DB_PER_KM = 0.2
MAX_LOSS_DB = 300.0
_DEFAULT_RESET_S = 1e-5
_BELL_SUM_TOLERANCE = 1e-3

METRICS = ("loss_db", "f0", "bell", "p1", "p2", "p_meas", "t2_s", "up")
"""The keys that telemetry may change."""


class Link(Checked, frozen=True, kw_only=True):
    """A link's values. Give ``f0`` or ``bell``; hardware that is not described is taken as ideal."""

    name: Name
    nodes: tuple[Name, Name]
    length_km: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    loss_db: Annotated[float, Meta(ge=0, le=MAX_LOSS_DB)] | None = None
    efficiency: PositiveProbability = 1.0
    attempt_s: PositiveSeconds | None = None
    f0: Probability | None = None
    bell: tuple[Probability, Probability, Probability, Probability] | None = None
    t2_s: Annotated[float, Meta(ge=1e-15)] = math.inf
    memory_noise: Literal["depolarizing", "dephasing"] = "depolarizing"
    p1: Probability = 0.0
    p2: Probability = 0.0
    p_meas: Probability = 0.0
    p_bsm: PositiveProbability = 1.0
    memory_qubits: Annotated[int, Meta(ge=1, le=1_000_000)] = 8
    t_1q_s: Seconds = 0.0
    t_2q_s: Seconds = 0.0
    t_meas_s: Seconds = 0.0
    up: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("name", self.name)
        for node in self.nodes:
            check_name("nodes", node)
        if self.nodes[0] == self.nodes[1]:
            raise InputError(f"nodes must be two different nodes, not {self.nodes[0]!r} twice")
        if self.total_loss_db > MAX_LOSS_DB:
            raise InputError(
                f"length_km implies a loss above {MAX_LOSS_DB:g} dB; is it in km? Or set loss_db"
            )
        self._check_state()

    def _check_state(self) -> None:
        if self.bell is None:
            if self.f0 is None:
                raise InputError("f0 is missing: give f0 (a number from 0 to 1) or bell (four weights)")
        elif self.f0 is not None:
            raise InputError("f0 and bell both describe the raw pair: give only one")
        elif abs(sum(self.bell) - 1.0) > _BELL_SUM_TOLERANCE:
            raise InputError(f"bell must be four weights that sum to 1, not to {sum(self.bell):.6g}")

    @property
    def total_loss_db(self) -> float:
        """``loss_db``, or that of standard fibre of this length."""
        return FIBRE_DB_PER_KM * self.length_km if self.loss_db is None else self.loss_db

    @property
    def attempt_time_s(self) -> float:
        """``attempt_s``, or light over the link plus 10 µs to reset."""
        if self.attempt_s is None:
            return self.length_km / FIBRE_KM_PER_S + _DEFAULT_RESET_S
        return self.attempt_s

    @property
    def attempt_success(self) -> float:
        return self.efficiency * math.pow(10.0, -self.total_loss_db / 10.0)

    @property
    def raw_pair_s(self) -> float:
        """The mean time to a raw pair."""
        return self.attempt_time_s / self.attempt_success

    @property
    def state(self) -> Bell:
        """The Bell weights of a raw pair."""
        if self.bell is None:
            f0 = self.f0 or 0.0
            error = (1.0 - f0) / 3.0
            return (f0, error, error, error)
        a, b, c, d = self.bell
        total = a + b + c + d
        return (a / total, b / total, c / total, d / total)

    def updated(self, values: Mapping[str, Any]) -> "Link":
        """A copy with new telemetry values. ``f0`` replaces ``bell``, and the reverse."""
        try:
            checked = msgspec.convert(values, _sample_type())
            values = {key: getattr(checked, key) for key in values}
        except msgspec.ValidationError:
            values = {key: _check_metric(key, value) for key, value in values.items()}
        # Only the new values need checking, and this runs for every sample.
        link = copy.copy(self)
        if "f0" in values or "bell" in values:
            values = {"f0": None, "bell": None, **values}
        for key, value in values.items():
            structs.force_setattr(link, key, value)
        link._check_state()
        return link


@cache
def _sample_type() -> type[msgspec.Struct]:
    fields = [(key, field_types(Link)[key], None) for key in METRICS]
    return msgspec.defstruct("Sample", fields, forbid_unknown_fields=True)


def _check_metric(key: str, value: object) -> Any:
    if key not in METRICS:
        raise InputError(f"{key!r} is not one of {', '.join(METRICS)}{suggestion(str(key), METRICS)}")
    return check_field(Link, key, value)
