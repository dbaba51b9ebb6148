"""The messages that are published: measurements towards the daemon, and everything on its plans socket."""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from apcd.protocol.operations import Operation
from apcd.protocol.plans.plan import Turns
from apcd.protocol.plans.program import Program
from apcd.protocol.wire.measuring import Count, Counts, Parity, Probed

WIRE_VERSION = 1

NODE_TIMES = ("delay_s", "t_1q_s", "t_2q_s", "t_meas_s", "t_store_s")
"""What a node can time for itself."""
QBERS = ("qber_x", "qber_y", "qber_z")
"""In each basis, the share of raw pairs with wrong outcomes."""

Name = Annotated[str, Meta(min_length=1, max_length=200)]
UnixSeconds = Annotated[float, Meta(ge=0, le=1e19)]
_Probability = Annotated[float, Meta(ge=0, le=1)]
_Duration = Annotated[float, Meta(ge=0, le=1e9)]


class Message(Struct, frozen=True, kw_only=True):
    """Readers of the daemon's messages must skip keys that they do not know."""

    v: Literal[1] = 1


class Telemetry(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """On ``telemetry/NAME/``: new values of one link, or of one node. An absent key keeps its value."""

    v: Literal[1]
    link: Name = ""
    ts: UnixSeconds | None = None
    loss_db: Annotated[float, Meta(ge=0, le=300)] | UnsetType = UNSET
    f0: _Probability | UnsetType = UNSET
    bell: tuple[_Probability, _Probability, _Probability, _Probability] | UnsetType = UNSET
    p1: _Probability | UnsetType = UNSET
    p2: _Probability | UnsetType = UNSET
    p_meas: _Probability | UnsetType = UNSET
    t2_s: Annotated[float, Meta(ge=1e-15, le=1e300)] | UnsetType = UNSET
    up: bool | UnsetType = UNSET
    f0_sd: _Probability | UnsetType = UNSET
    counts: Counts | UnsetType = UNSET
    attempts: Annotated[int, Meta(ge=1, le=10**18)] | UnsetType = UNSET
    heralds: Count | UnsetType = UNSET
    alpha: Annotated[float, Meta(ge=1e-6, le=0.999)] | UnsetType = UNSET
    node: Name = ""
    attempt_s: Annotated[float, Meta(ge=1e-12, le=1e9)] | UnsetType = UNSET
    probe: Probed | UnsetType = UNSET
    delay_s: _Duration | UnsetType = UNSET
    t_1q_s: _Duration | UnsetType = UNSET
    t_2q_s: _Duration | UnsetType = UNSET
    t_meas_s: _Duration | UnsetType = UNSET
    t_store_s: _Duration | UnsetType = UNSET
    qber_x: _Probability | UnsetType = UNSET
    qber_y: _Probability | UnsetType = UNSET
    qber_z: _Probability | UnsetType = UNSET
    as_measured: bool | UnsetType = UNSET
    t1_s: Annotated[float, Meta(ge=1e-15, le=1e300)] | UnsetType = UNSET
    p_meas_0: _Probability | UnsetType = UNSET
    p_meas_1: _Probability | UnsetType = UNSET

    @property
    def values(self) -> dict[str, Any]:
        """The metrics that the message carries."""
        return {key: value for key in _METRICS if (value := getattr(self, key)) is not UNSET}


_METRICS = tuple(key for key in Telemetry.__struct_fields__ if key not in {"v", "link", "node", "ts"})


class Delivered(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """On ``delivered/PATH/``: what one version of a request's steps gave, as one of its nodes saw it."""

    v: Literal[1]
    path: Name
    steps_version: Count
    seconds: Annotated[float, Meta(ge=0, le=1e12)]
    """Of the path's own turns, on the nodes' clock. A node that reports only ``rounds`` gives 0."""
    pairs: Count
    counts: Counts | None = None
    ts: UnixSeconds | None = None
    rounds: Annotated[tuple[Parity, ...], Meta(max_length=1000)] = ()
    starts: Count | None = None
    """How often its work began from nothing in those seconds. None stands for once a turn."""


class SampleEcho(Message, frozen=True, kw_only=True):
    """On ``sample/LINK/``: telemetry that the daemon took, repeated for recorders."""

    link: str
    received: float
    """The daemon's wall clock, in Unix seconds."""
    ts: float | None
    values: dict[str, Any]
    number: int = 0
    """Counts the samples of one epoch. 0 marks the values so far, repeated for a new subscriber."""
    source: Literal["link", "node", "path"] = "link"
    """What ``link`` names. A path's ``values`` are a report of delivered pairs, with its nodes and steps."""


class PlanUpdate(Message, frozen=True, kw_only=True):
    """On ``plan/PATH/``: the plan in force, or None once the path is removed."""

    path: str
    version: int
    plan: dict[str, Any] | None
    steps_version: int = 0
    """When the nodes last had to switch. Later versions only renew the prediction or the share."""
    why: str = ""
    ts: float = 0.0
    """When it took force, in Unix seconds."""


class Instruction(Message, frozen=True, kw_only=True):
    """On ``node/NODE/``: a node's part of the plan in force for one path. It ends any switch of that path.

    With no operations the node has nothing to do, and ``reason`` says why.
    """

    node: str
    path: str
    version: int
    """The plan's ``steps_version``."""
    kind: Literal["path", "ghz", "cv"] = "path"
    partners: tuple[str, ...] = ()
    operations: tuple[Operation, ...] = ()
    share: float = 0.0
    """The fraction of the time for which this path has its links."""
    reason: str | None = None
    epoch: str = ""
    """Names one run of the daemon."""
    sequence: int = 0
    """Counts this node's ``node/`` and ``switch/`` messages within an epoch, so that a gap shows.

    It is 0 in a snapshot, and in a repeat for a new subscriber.
    """
    turns: Turns | None = None
    """When the path works. None means all the time."""
    program: Program | None = None
    """The whole plan, for a node that asked for it in ``join``."""


class Switch(Message, frozen=True, kw_only=True):
    """On ``switch/NODE/``: a change to ``version`` is under way.

    ``offer`` asks whether the node can run ``instruction``, and work goes on. ``halt`` asks it to stop
    work on the path. After ``cancel`` the plan in force stays, and work resumes.
    """

    node: str
    path: str
    version: int
    phase: Literal["offer", "halt", "cancel"]
    instruction: Instruction | None = None
    epoch: str
    sequence: int


class Heartbeat(Message, frozen=True, kw_only=True):
    """On ``heartbeat/``: the daemon is alive, and these are the versions in force."""

    epoch: str
    ts: float
    lifetime_s: float
    """The controller is gone if no heartbeat follows within this time."""
    versions: dict[str, int]
