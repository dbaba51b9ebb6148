"""The requests that the control socket takes, told apart by ``op``."""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from apcd.protocol.wire.jobs import JobNews, JobRequest
from apcd.protocol.wire.measuring import Abilities
from apcd.protocol.wire.messages import Name

MAX_ANSWERS = 256  # Keeps an ack within the limits on a request. The next ack takes the rest.
MAX_REASON_LENGTH = 500  # A reason is shown in the status, and stored in the history.
FIRST_PLANS_S = 10.0
"""For how long a daemon that has just started may hold back a snapshot that would lack a plan."""
MOVING_S = 60.0
"""For how long the reply to ``pause`` waits for the paths."""

_Token = Annotated[str, Meta(min_length=1, max_length=64)]


class _Request(Struct, frozen=True, kw_only=True, tag_field="op", forbid_unknown_fields=True):
    v: Literal[1] = 1


class GetSnapshot(_Request, frozen=True, kw_only=True, tag="snapshot"):
    """The plans in force: all, or those of ``paths``."""

    paths: tuple[Name, ...] | None = None


class GetStatus(_Request, frozen=True, kw_only=True, tag="status"):
    """Links, paths, agents and problems."""


class GetHistory(_Request, frozen=True, kw_only=True, tag="history"):
    """The latest plan changes and refusals, oldest first."""

    path: Name | None = None
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 50
    before: Annotated[int, Meta(ge=0, le=2**62)] | None = None
    """The ``earlier`` of a reply, for the changes before those."""


class GetTimeline(_Request, frozen=True, kw_only=True, tag="timeline"):
    """The record of the ``window_s`` up to ``until_ts``, or now: of everything, or of a path or a link."""

    window_s: Annotated[float, Meta(gt=0, le=1e9)] = 86_400.0
    until_ts: Annotated[float, Meta(ge=0, le=1e11)] | None = None
    path: Name | None = None
    link: Name | None = None
    points: Annotated[int, Meta(ge=1, le=1000)] = 400
    """The most for each path and link. A large network gets fewer."""


class GetLearnt(_Request, frozen=True, kw_only=True, tag="learnt"):
    """How the links that the daemon plans on differ from its config's."""


class GetFrontier(_Request, frozen=True, kw_only=True, tag="frontier"):
    """A path's trade-off between rate and fidelity on the present link values."""

    path: Name


class AddPath(_Request, frozen=True, kw_only=True, tag="add"):
    """Start planning a request. ``request`` holds the keys of a ``[[path]]``, ``[[ghz]]`` or ``[[cv]]``."""

    kind: Literal["path", "ghz", "cv"] = "path"
    request: dict[str, Any]


class ChangePath(_Request, frozen=True, kw_only=True, tag="change"):
    """Replace some keys of a request. A key set to nil is dropped."""

    path: Name
    changes: dict[str, Any]


class RemovePath(_Request, frozen=True, kw_only=True, tag="remove"):
    """Stop planning a request, and withdraw its plan."""

    path: Name


class Replan(_Request, frozen=True, kw_only=True, tag="replan"):
    """Plan one request, or all, now."""

    path: Name | None = None


class ResetCorrection(_Request, frozen=True, kw_only=True, tag="reset"):
    """Forget what was counted of one path and its links, or of all."""

    path: Name | None = None


class ForgetAgent(_Request, frozen=True, kw_only=True, tag="forget"):
    """Stop waiting for a node's agent, and drop its abilities. The caller vouches that it has stopped."""

    node: Name


class Resume(_Request, frozen=True, kw_only=True, tag="resume"):
    """End the pause of a link or a node."""

    kind: Literal["link", "node"]
    name: Name


class Pause(Resume, frozen=True, kw_only=True, tag="pause"):
    """Take a link or a node out, for so long or else until ``resume``. The paths move first."""

    for_s: Annotated[float, Meta(gt=0, le=1e9)] | None = None


class _FromAgent(_Request, frozen=True, kw_only=True):
    node: Name
    session: _Token


class Join(_FromAgent, frozen=True, kw_only=True, tag="join"):
    """Register as a node's agent, and fetch the node's state.

    ``session`` is random and names one agent process. ``resume`` says that it has joined before, and so
    must not displace a newer one.
    """

    resume: bool = False
    can_run: Annotated[tuple[_Token, ...], Meta(max_length=64)] = ()
    """Which of ``operations.FEATURES`` the agent can run. Names that the daemon does not know are skipped."""
    program: bool = False
    """Whether its instructions are to hold the whole plan."""


class Answer(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """``accept`` or ``refuse`` answers an offer, and ``halted`` a halt."""

    path: Name
    version: int
    verdict: Literal["accept", "refuse", "halted"]
    reason: Annotated[str, Meta(max_length=MAX_REASON_LENGTH)] | None = None


class Ack(_FromAgent, frozen=True, kw_only=True, tag="ack"):
    """An agent's heartbeat, with any answers that it owes. The reply renews its plans' lifetime."""

    epoch: _Token
    answers: Annotated[tuple[Answer, ...], Meta(max_length=MAX_ANSWERS)] = ()
    margin_s: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    """How much of each turn it gives up, because it knows the daemon's clock only within a round trip."""


class Leave(_FromAgent, frozen=True, kw_only=True, tag="leave"):
    """The agent has stopped all work, and switches need no longer wait for it."""


class FindPeers(_FromAgent, frozen=True, kw_only=True, tag="peers"):
    """Say where this node listens for its peers, and how it is, and learn where the others listen."""

    address: Name
    key: Annotated[str, Meta(min_length=40, max_length=40)] | None = None
    """The public key of that socket."""
    fault: Annotated[str, Meta(max_length=MAX_REASON_LENGTH)] | None = None
    """Why it has stopped all work."""
    waiting_for: Annotated[tuple[Name, ...], Meta(max_length=32)] = ()
    """The peers that have kept a path from running for a while."""
    refused: Annotated[int, Meta(ge=0)] = 0
    """How many messages and connections of peers it has refused."""
    abilities: Abilities | None = None
    """A node that gives these can run probes, and is told what to measure."""
    calibrating: Annotated[tuple[Name, ...], Meta(max_length=32)] | UnsetType = UNSET
    """The links that are calibrating now. Only for a daemon that gives ``calibrations``."""


class AskJob(_FromAgent, frozen=True, kw_only=True, tag="job"):
    """Ask for a job that ends at this node. ``name`` is random, and asking again with it changes nothing."""

    name: _Token
    request: JobRequest


class TellJobs(_FromAgent, frozen=True, kw_only=True, tag="jobs"):
    """Sent whenever a node has news, and about once a second while it has jobs or ``waiting`` paths."""

    news: Annotated[tuple[JobNews, ...], Meta(max_length=MAX_ANSWERS)] = ()
    waiting: Annotated[tuple[Name, ...], Meta(max_length=MAX_ANSWERS)] = ()
    """The standing paths whose pairs an application waits for at this node."""


Request = (
    GetSnapshot
    | GetStatus
    | GetHistory
    | GetTimeline
    | GetLearnt
    | GetFrontier
    | AddPath
    | ChangePath
    | RemovePath
    | Replan
    | ResetCorrection
    | ForgetAgent
    | Pause
    | Resume
    | Join
    | Ack
    | Leave
    | FindPeers
    | AskJob
    | TellJobs
)
