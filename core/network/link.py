"""One quantum link and the hardware at its two ends."""

import copy
import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, get_args

import msgspec
from msgspec import Meta, structs

from apcd.core.network.checked import (
    Name,
    Named,
    PositiveProbability,
    PositiveSeconds,
    Probability,
    Seconds,
    check_field,
    check_name,
    field_types,
)
from apcd.core.network.node import END_KEYS, NODE_METRICS, CoherenceTime, MemoryNoise, Node
from apcd.errors import InputError, suggestion
from apcd.protocol.plans.maps import Bell, werner
from apcd.protocol.plans.tree import Hop

Alpha = Annotated[float, Meta(ge=1e-6, le=0.999)]
"""The bright-state population of a single-click attempt."""
BellState = Literal["phi+", "psi+", "psi-", "phi-"]
BELL_STATES: tuple[BellState, ...] = get_args(BellState)

FIBRE_KM_PER_S = 2e5  # Light in glass of index 1.5.
FIBRE_DB_PER_KM = 0.2  # Standard fibre at 1550 nm.
MAX_LOSS_DB = 300.0  # One photon in 1e30: more is a mistake of units.
MAX_MODES = 256  # As many as a stream can fill qubits at one end.
_DEFAULT_RESET_S = 1e-5  # A guess, so that an attempt on a link of no length still takes time.
_BELL_SUM_TOLERANCE = 1e-3  # Weights that were rounded to four places pass.

METRICS = ("loss_db", "f0", "bell", *NODE_METRICS, "up", "attempt_s")
"""The keys that telemetry may change."""
SOURCE_KEYS = ("nodes", "length_km", "loss_db", "efficiency", "attempt_s", "f0", "bell", "bell_state", "up")
"""Those that make a link a source of pairs. Every model and every export honours them."""


class Link(Named, frozen=True, kw_only=True):
    """A link's values. Give ``f0`` or ``bell``; hardware that is not described is taken as ideal."""

    table: ClassVar[str] = "link"
    nodes: tuple[Name, Name]
    length_km: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    loss_db: Annotated[float, Meta(ge=0, le=MAX_LOSS_DB)] | None = None
    efficiency: PositiveProbability = 1.0
    attempt_s: PositiveSeconds | None = None
    f0: Probability | None = None
    bell: tuple[Probability, Probability, Probability, Probability] | None = None
    t1_s: CoherenceTime = math.inf
    t2_s: CoherenceTime = math.inf
    memory_noise: MemoryNoise | None = None
    """None leaves the law to the model: see ``PlannerOptions.memory_noise_of``."""
    p1: Probability = 0.0
    p2: Probability = 0.0
    p_meas: Probability = 0.0
    p_meas_0: Probability | None = None
    p_meas_1: Probability | None = None
    """The chance to misread a qubit that is in 0, or in 1. None leaves it to ``p_meas``."""
    p_bsm: PositiveProbability = 1.0
    memory_qubits: Annotated[int, Meta(ge=1, le=1_000_000)] = 8
    t_1q_s: Seconds = 0.0
    t_2q_s: Seconds = 0.0
    t_meas_s: Seconds = 0.0
    up: bool = True
    duty: Annotated[float, Meta(ge=1e-6, le=1)] = 1.0
    alpha: tuple[Alpha, Alpha] | None = None
    """Makes it a single-click link, on which ``f0`` or ``bell`` is the state of an intended herald."""
    p_dark: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    phase_locked: bool = True
    ends: tuple[Node | None, Node | None] = (None, None)
    """The ``[[node]]`` tables of ``nodes``. A network fills them in, so a link says all that a plan needs."""
    modes: Annotated[int, Meta(ge=1, le=MAX_MODES)] = 1
    """How many attempts it can make at once. Each needs a free qubit at both ends."""
    resources: tuple[tuple[str, int], ...] = ()
    """The name and the capacity of each ``[[resource]]`` that it may have to wait for."""
    lacks: tuple[tuple[str, str], ...] = ()
    """Each feature that no plan may use here, with a node whose agent cannot run it."""
    barred: str | None = None
    """Why its nodes cannot use it at all."""
    calibrate_every_s: Annotated[float, Meta(ge=0.01, le=1e7)] | None = None
    """The longest time from the start of one calibration to that of the next."""
    calibrate_s: PositiveSeconds | None = None
    bell_state: BellState = "phi+"
    """The state that it is meant to make. ``bell`` is kept as if that had been corrected to Φ+."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for node in self.nodes:
            check_name("nodes", node)
        if self.nodes[0] == self.nodes[1]:
            raise InputError(f"nodes must be two different nodes, not {self.nodes[0]!r} twice")
        if self.total_loss_db > MAX_LOSS_DB:
            raise InputError(
                f"length_km implies a loss above {MAX_LOSS_DB:g} dB; is it in km? Or set loss_db"
            )
        self._check_state()
        if self.bell and (bell := corrected(self.bell, self.bell_state))[0] > self.bell[0]:
            structs.force_setattr(self, "bell", bell)
        self._check_single_click()
        if (self.calibrate_s is None) != (self.calibrate_every_s is None):
            key = "calibrate_every_s" if self.calibrate_s else "calibrate_s"
            raise InputError(f"{key} is missing: give both calibrate_every_s and calibrate_s, or neither")
        if (every_s := self.calibrate_every_s) and (self.calibrate_s or 0.0) >= every_s:
            raise InputError(f"calibrate_s must be shorter than calibrate_every_s, which is {every_s:g}")
        if any(end and end.name != name for end, name in zip(self.ends, self.nodes, strict=True)):
            raise InputError("ends must be the nodes that nodes names, in the same order")

    def _check_single_click(self) -> None:
        if self.alpha is None:
            if self.p_dark or not self.phase_locked:
                key = "p_dark" if self.p_dark else "phase_locked"
                raise InputError(f"{key} describes a single-click link: give alpha = [least, most] too")
        elif self.modes > 1:
            raise InputError("a single-click link has one mode: drop modes, or drop alpha")
        elif self.alpha[0] > self.alpha[1]:
            raise InputError(f"alpha must be [least, most], but {self.alpha[0]:g} > {self.alpha[1]:g}")
        elif 2.0 * (self.alpha[1] * self.transmission + self.p_dark) > 1.0:
            raise InputError(
                f"alpha = {self.alpha[1]:g} would herald more than once an attempt; "
                "the single-click law needs a low efficiency or a high loss_db"
            )

    def _check_state(self) -> None:
        if self.bell is None:
            if self.f0 is None:
                raise InputError("f0 is missing: give f0 (a number from 0 to 1) or bell (four weights)")
        elif self.f0 is not None:
            raise InputError("f0 and bell both describe the raw pair: give only one")
        elif abs(sum(self.bell) - 1.0) > _BELL_SUM_TOLERANCE:
            raise InputError(f"bell must be four weights that sum to 1, not to {sum(self.bell):.6g}")

    @property
    def is_usable(self) -> bool:
        return self.up and not self.barred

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
    def hop(self) -> Hop:
        """Its times, as a program has them."""
        return Hop(link=self.name, light_s=self.length_km / FIBRE_KM_PER_S, attempt_s=self.attempt_time_s)

    @property
    def transmission(self) -> float:
        """The chance that a photon is detected. A single-click link's station is in its middle."""
        return self.efficiency * math.pow(10.0, -self.total_loss_db / (10.0 if self.alpha is None else 20.0))

    @property
    def attempt_success(self) -> float:
        """On a single-click link, at the geometric mean of the range of ``alpha``."""
        return self.success_at(self.alpha and math.sqrt(self.alpha[0] * self.alpha[1]))

    def success_at(self, alpha: float | None) -> float:
        """The chance that an attempt heralds. ``alpha`` is None unless the link is a single-click one."""
        if alpha is None:
            return self.transmission
        return min(2.0 * (alpha * self.transmission + self.p_dark), 1.0)

    @property
    def raw_pair_s(self) -> float:
        """The mean time to a raw pair."""
        return self.attempt_time_s / self.attempt_success

    @property
    def state(self) -> Bell:
        """The Bell weights of a raw pair, or on a single-click link of an intended herald."""
        if self.bell is None:
            return werner(self.f0 or 0.0)
        a, b, c, d = self.bell
        total = a + b + c + d
        return (a / total, b / total, c / total, d / total)

    def node(self, name: str) -> Node | None:
        """The ``[[node]]`` table of one of its two nodes."""
        return self.ends[self.nodes.index(name)]

    def at(self, name: str) -> "Link":
        """The link as one of its nodes has it: with that node's gates and memory in place of its own.

        Its ``p_meas`` is the mean over both states, and its ``t2_s`` no more than ``t1_s`` allows.
        """
        end = self
        if node := self.node(name):
            own = {key: value for key in END_KEYS if (value := getattr(node, key)) is not None}
            end = self.unchecked({"p_meas_0": None, "p_meas_1": None} | own if "p_meas" in own else own)
        if end.p_meas_0 is end.p_meas_1 is None and end.t1_s == math.inf:
            return end
        zero, one = end.misreads
        by_state = {"p_meas_0": zero, "p_meas_1": one, "p_meas": (zero + one) / 2.0}
        return end.unchecked(by_state | {"t2_s": min(end.t2_s, 2.0 * end.t1_s)})

    @property
    def misreads(self) -> tuple[float, float]:
        """The chance to misread 0, and 1."""
        zero, one = (self.p_meas if each is None else each for each in (self.p_meas_0, self.p_meas_1))
        return zero, one

    def multiplexed(self, modes: int) -> "Link":
        """The link of one mode that heralds as often as this one does with so many, if one pair is kept."""
        if modes == 1:
            return self
        chance = self.transmission
        any_heralds = -math.expm1(modes * math.log1p(-chance)) if chance < 1.0 else 1.0
        return self.unchecked({"loss_db": 0.0, "efficiency": any_heralds})

    def with_node(self, node: Node) -> "Link":
        """A copy that has new values for one of its two nodes."""
        first, second = self.ends
        return self.unchecked({"ends": (node, second) if node.name == self.nodes[0] else (first, node)})

    def updated(self, values: Mapping[str, Any]) -> "Link":
        """A copy with new telemetry values. ``f0`` replaces ``bell``, and the reverse."""
        try:
            checked = msgspec.convert(values, _sample_type())
            values = {key: getattr(checked, key) for key in values}
        except msgspec.ValidationError:
            values = {key: _check_metric(key, value) for key, value in values.items()}
        link = self.unchecked(
            {"f0": None, "bell": None, **values} if "f0" in values or "bell" in values else values
        )
        link._check_state()
        return link

    def unchecked(self, values: Mapping[str, Any]) -> "Link":
        """A copy. Checks would be too slow for each sample, and a believed ``duty`` may pass 1."""
        link = copy.copy(self)
        for key, value in values.items():
            structs.force_setattr(link, key, value)
        return link


def corrected(bell: Bell, state: BellState) -> Bell:
    """After the Pauli gate that exchanges this state and Φ+."""
    turn = BELL_STATES.index(state)
    return bell[turn], bell[1 ^ turn], bell[2 ^ turn], bell[3 ^ turn]


def misreads_with_mean(hardware: Link | Node, p_meas: float) -> dict[str, float]:
    """Errors by state would hide a new ``p_meas``, so they move to it and keep their ratio."""
    if (zero := hardware.p_meas_0) is None or (one := hardware.p_meas_1) is None:
        return {}
    zero = 2.0 * p_meas * zero / (zero + one) if zero + one else p_meas
    return {"p_meas_0": min(zero, 1.0), "p_meas_1": min(max(2.0 * p_meas - zero, 0.0), 1.0)}


def node_tables(links: Iterable[Link]) -> dict[str, Node]:
    """Those at the ends of these links, by name."""
    return {end.name: end for link in links for end in link.ends if end}


def unable_to(feature: str, links: Iterable[Link]) -> str | None:
    """A node that keeps a plan on these links from using the feature."""
    return next((node for link in links for lacked, node in link.lacks if lacked == feature), None)


LINK_KEYS = field_types(Link)
"""The keys of a ``[[link]]`` table, with their types."""


@cache
def _sample_type() -> type[msgspec.Struct]:
    fields = [(key, field_types(Link)[key], None) for key in METRICS]
    return msgspec.defstruct("Sample", fields, forbid_unknown_fields=True)


def _check_metric(key: str, value: object) -> Any:
    if key not in METRICS:
        raise InputError(f"{key!r} is not one of {', '.join(METRICS)}{suggestion(str(key), METRICS)}")
    return check_field(Link, key, value)
