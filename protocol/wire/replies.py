"""The control socket's replies."""

from typing import Any, Literal

from msgspec import Struct

from apcd.protocol.errors import ErrorCode
from apcd.protocol.wire.jobs import JobRequest, Outcome
from apcd.protocol.wire.measuring import Measuring
from apcd.protocol.wire.messages import Instruction, Message, PlanUpdate, Switch

AgentState = Literal["live", "silent", "superseded"]
Verdict = Literal["confirmed", "unconfirmed", "missed"]
Severity = Literal["critical", "warning"]
About = Literal["daemon", "path", "link", "node", "telemetry"]
Health = Literal[
    "no_plan", "paused", "stopped", "not_running", "below_target", "resting", "unmeasured", "unconfirmed",
    "confirmed",
]  # fmt: skip


class Reply(Message, frozen=True, kw_only=True):
    """The whole reply to a request that only changes something, such as ``add``, ``resume`` or ``leave``."""

    ok: bool = True


class Failure(Reply, frozen=True, kw_only=True):
    """The reply to any request that was refused."""

    ok: bool = False
    error: str
    code: ErrorCode = "invalid"


class Snapshot(Reply, frozen=True, kw_only=True):
    """The reply to ``snapshot``."""

    epoch: str
    plans: tuple[PlanUpdate, ...]


class Lease(Reply, frozen=True, kw_only=True):
    """The reply to ``ack``. The node may work until ``lifetime_s`` after it *sent* the request."""

    epoch: str
    sequence: int
    lifetime_s: float
    heartbeat_s: float
    clock_s: float
    """The clock that the timetable runs on."""
    taking_over: bool = False
    """An earlier agent of the node may still be using its hardware."""


class NodeSnapshot(Lease, frozen=True, kw_only=True):
    """The reply to ``join``: all that holds for the node as of ``sequence``."""

    instructions: tuple[Instruction, ...]
    switches: tuple[Switch, ...]
    hold_s: float = 0.0
    """Do no work for this long: the daemon lost state, and waits for plans it cannot know to expire."""


class Peer(Struct, frozen=True, kw_only=True):
    """Where a node listens, and its public key."""

    address: str
    key: str | None = None


class Peers(Reply, frozen=True, kw_only=True):
    """The reply to ``peers``: by name, each live node that has sent one."""

    peers: dict[str, Peer]
    measuring: Measuring | None = None
    """For a node that gave its ``abilities``. It holds until the next reply, or for a lease at most."""


class Frontier(Reply, frozen=True, kw_only=True):
    """The reply to ``frontier``. Each point has ``steps`` and ``predicted``, fastest first."""

    path: str
    points: tuple[dict[str, Any], ...]


class Learnt(Reply, frozen=True, kw_only=True):
    """The reply to ``learnt``. By link: each key that is believed to differ from the config."""

    links: dict[str, dict[str, Any]]


class Paused(Reply, frozen=True, kw_only=True):
    """The reply to ``pause``. By path: the nodes that it now runs on, or why it has stopped."""

    moved: dict[str, tuple[str, ...]]
    stopped: dict[str, str]


class Measured(Struct, frozen=True, kw_only=True):
    """What a path's nodes reported of one list of steps. The intervals are of 95%."""

    reports: int
    same_steps: bool
    """False if it is of the steps that were reported last, because the plan's own have no report yet."""
    fidelity: float | None
    """None until all three bases were measured."""
    fidelity_interval: tuple[float, float] | None
    rate_hz: float
    """During the path's own turns."""
    rate_interval_hz: tuple[float, float]


class Correction(Struct, frozen=True, kw_only=True):
    """What counts have added to a plan's predicted fidelity, and their factor on its rate."""

    fidelity: float
    rate_factor: float
    on_trial: bool
    """It runs because what was known of a link has faded, and no probe could measure it."""
    without_cutoffs: bool = False
    """Steps with cut-offs delivered nothing, so plans do without."""
    too_slow: bool = False
    """Only a stored history has it set: the rate was under a tenth of the config's."""


class Change(Struct, frozen=True, kw_only=True):
    """One line of the history."""

    ts: float
    path: str
    version: int
    event: Literal["in_force", "refused", "removed"]
    why: str
    feasible: bool | None = None
    fidelity: float | None = None
    goodput_hz: float | None = None
    measured: Measured | None = None
    correction: Correction | None = None


class History(Reply, frozen=True, kw_only=True):
    """The reply to ``history``."""

    changes: tuple[Change, ...]
    earlier: int | None = None
    """If there are earlier changes: the ``before`` that asks for them."""


class SwitchStatus(Struct, frozen=True, kw_only=True):
    """A change of plan that has not taken force."""

    version: int
    phase: Literal["offer", "halt", "refused"]
    waiting_for: tuple[str, ...] = ()
    refusals: dict[str, str] = {}
    age_s: float


class PathStatus(Struct, frozen=True, kw_only=True):
    """A request, and its plan in force."""

    path: str
    kind: str
    target_fidelity: float
    version: int | None = None
    steps_version: int | None = None
    nodes: tuple[str, ...] = ()
    feasible: bool = False
    reason: str | None = None
    fidelity: float | None = None
    goodput_hz: float | None = None
    """What applications can get, after tests and probes."""
    share: float | None = None
    why: str | None = None
    """Why the steps last changed. ``age_s`` is the time since then."""
    age_s: float | None = None
    switch: SwitchStatus | None = None
    measured: Measured | None = None
    correction: Correction | None = None
    fidelity_interval: tuple[float, float] | None = None
    """Of 95%, for the true mean fidelity of the plan in force. None if nothing is measured."""
    verdict: Verdict | None = None
    confirm_s: float | None = None
    """About how long it will take to confirm a plan that is unconfirmed."""
    resting: bool = False
    """It runs on demand, and waits for applications."""
    paused: bool = False
    """Its plan needs a link or a node that is paused."""
    limited_by: str | None = None
    """The link or resource on which it has to take turns."""
    links: tuple[str, ...] = ()
    not_running: str | None = None
    """Why its nodes do not run a plan that meets its target. Its goodput is then zero."""

    @property
    def health(self) -> Health:
        """The first of these that holds. Only the last three deliver pairs that may be on target."""
        states: dict[Health, object] = {
            "no_plan": self.version is None,
            "paused": self.paused,
            "stopped": not self.feasible,
            "not_running": self.not_running,
            "below_target": self.verdict == "missed",
            "resting": self.resting,
            "confirmed": self.verdict == "confirmed",
            "unconfirmed": self.fidelity_interval or (self.measured and self.measured.fidelity is not None),
        }
        return next((state for state, holds in states.items() if holds), "unmeasured")


class LinkStatus(Struct, frozen=True, kw_only=True):
    """``values`` has every metric. ``age_s`` is the time since the last sample, even one before a restart."""

    link: str
    values: dict[str, Any]
    age_s: float | None
    stale: bool
    nodes: tuple[str, ...] = ()
    believed: dict[str, float] = {}
    """What plans are made on, for the metrics that are noisy. Of a node's, it has the worse end's."""
    f0_sd: float = 0.0
    """The standard deviation of the believed ``f0``."""
    dark: bool = False
    """Its heralds have stopped, although nobody has said that it is down."""
    unmeasured: tuple[str, ...] = ()
    """The metrics whose values are still the config's."""
    paused: bool = False
    """It is paused, or one of its nodes is."""


class NodeStatus(Struct, frozen=True, kw_only=True):
    """A node that was measured. ``values`` has what it reported, and ``believed`` what counts show."""

    node: str
    values: dict[str, float]
    age_s: float | None
    believed: dict[str, float] = {}
    limits: dict[str, int] = {}
    """The ``memory_qubits`` and ``interfaces`` that its device has told of."""


class AgentStatus(Struct, frozen=True, kw_only=True):
    """A registered agent. ``age_s`` is the time since it was last heard."""

    node: str
    state: AgentState
    age_s: float
    refusals: dict[str, str] = {}
    """By path: why it does not run the plan in force."""
    fault: str | None = None
    """This and the next two are what a node runtime last said in ``peers``."""
    waiting_for: tuple[str, ...] = ()
    peers_refused: int = 0
    paused: bool = False


class PauseStatus(Struct, frozen=True, kw_only=True):
    """A link or a node that an operator has taken out, until this Unix time or else until it is resumed."""

    kind: Literal["link", "node"]
    name: str
    until_ts: float | None = None


class JobStatus(Struct, frozen=True, kw_only=True):
    """``nodes`` is its route, from the node that asked, and ``seconds`` the time that it has taken."""

    name: str
    nodes: tuple[str, ...]
    request: JobRequest
    state: Literal["offered", "waiting", "running"] | Outcome
    seconds: float
    reason: str | None = None


class Problem(Struct, frozen=True):
    """It stays the same problem for as long as its ``kind`` and ``subject`` do."""

    kind: str
    severity: Severity
    about: About
    """What sort of thing the ``subject`` names. That of a daemon's problem may be empty."""
    subject: str
    sentence: str
    detail: str = ""
    """The part of the sentence that gives a reason or a figure."""
    paths: tuple[str, ...] = ()
    """Those whose plans need the subject."""

    def bears_on(self, path: str) -> bool:
        return self.about == "daemon" or path in self.paths


class Status(Reply, frozen=True, kw_only=True):
    """The reply to ``status``. ``problems`` is empty when all is well."""

    epoch: str
    uptime_s: float
    problems: tuple[str, ...]
    paths: tuple[PathStatus, ...]
    links: tuple[LinkStatus, ...]
    agents: tuple[AgentStatus, ...]
    counters: dict[str, int]
    nodes: tuple[NodeStatus, ...] = ()
    jobs: tuple[JobStatus, ...] = ()
    """Those that have not ended, in their order, and then the last few that have."""
    pauses: tuple[PauseStatus, ...] = ()
    ranked_problems: tuple[Problem, ...] = ()
    """What ``problems`` sums up. The gravest come first, and causes before what follows from them."""

    def job_counts(self) -> str:
        counts = ((name.partition("jobs_")[2], count) for name, count in self.counters.items())
        return ", ".join(f"{count:,} {fate}" for fate, count in counts if fate and count)
