"""A plan: the steps that make one pair, and what they are predicted to deliver."""

from typing import Literal

from msgspec import Struct, field

from apcd.core.network.link import Bell
from apcd.core.network.options import Model, Protocol
from apcd.core.network.request import Objective
from apcd.core.plans.turns import Turns

Rotation = Literal["x", "y", "none"]
Order = Literal["together", "left_first", "right_first"]
Take = Literal["oldest", "newest"]


class _Step(Struct, frozen=True, tag_field="op", forbid_unknown_fields=True, gc=False):
    pass


class Generate(_Step, frozen=True, omit_defaults=True, tag="generate"):
    """Attempt a link until it heralds a raw pair. A single-click link needs ``alpha``."""

    link: str
    alpha: float | None = None
    modes: int = 1
    """The most attempts at once."""
    qubits: tuple[int, int] | None = None
    """Makes the plan stream: the link works while fewer of its qubits are in use at both ends."""


class Purify(_Step, frozen=True, kw_only=True, tag="purify"):
    """Make ``keep``, then ``sacrifice``, and run one round. Only DEJMPS has a ``rotation``."""

    protocol: Protocol = "dejmps"
    rotation: Rotation = "x"
    keep: int
    sacrifice: int
    cutoff_s: float | None = None


class Swap(_Step, frozen=True, kw_only=True, omit_defaults=True, tag="swap"):
    """Make both sides in ``order`` and join them at ``node``. ``left`` is nearer the path's first node."""

    node: str
    left: int
    right: int
    # The factory keeps a null cut-off on the wire, while the default order stays off it for older readers.
    cutoff_s: float | None = field(default_factory=lambda: None)
    order: Order = "together"
    asap: bool = False
    """In a streaming plan: it does not wait for news of the swaps that make its two sides."""
    take: Take = "oldest"
    """In a streaming plan: which of a side's waiting pairs is used first."""


Step = Generate | Purify | Swap
"""Steps name earlier steps by index. Each use makes a fresh pair, and the last step is delivered."""


class Prediction(Struct, frozen=True, kw_only=True):
    """What a plan delivers. Only ``goodput_hz`` and ``secret_key_hz`` reflect a share of the links."""

    fidelity: float
    rate_hz: float
    goodput_hz: float
    makespan_s: float | None
    """The mean time to a delivered pair, or None if there is never one."""
    success_probability: float
    raw_pairs: float
    bell: Bell
    secret_key_hz: float = 0.0
    makespan_sd_s: float | None = None
    makespan_skew: float | None = None
    log10_rate_hz: float | None = None
    """Still meaningful where ``rate_hz`` underflows to 0, as the paper's model does on long paths."""


class Alternative(Struct, frozen=True):
    """One point of a frontier."""

    steps: tuple[Step, ...]
    predicted: Prediction


class Plan(Struct, frozen=True, kw_only=True, tag_field="kind", tag="path"):
    """The plan of one path. An infeasible one is the closest found, and ``reason`` names its limit."""

    path: str
    model: Model
    feasible: bool
    reason: str | None
    target_fidelity: float
    objective: Objective = "goodput"
    nodes: tuple[str, ...]
    steps: tuple[Step, ...]
    predicted: Prediction
    share: float = 1.0
    """The fraction of the time for which this path has its links."""
    frontier: tuple[Alternative, ...] = ()
    """For the ``pareto`` objective: the feasible plans that trade time against raw pairs, fastest first."""
    turns: Turns | None = None
    """When it has its share. None if it takes turns with no other."""

    @property
    def links(self) -> tuple[str, ...]:
        """The names of the links that the plan uses."""
        return tuple(dict.fromkeys(step.link for step in self.steps if isinstance(step, Generate)))
