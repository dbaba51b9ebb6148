"""Jobs, between nodes and the daemon.

Each side always says all that holds at present, so a message that is lost, late or repeated does no harm.
"""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from apcd.protocol.errors import MalformedError
from apcd.protocol.plans.program import Program
from apcd.protocol.plans.words import counted
from apcd.protocol.wire.messages import Message, Name

MAX_JOB_PAIRS = 1000  # Their names fit in one request. More are a standing path's work.
MAX_JOBS = 16  # That one node has asked for and that have not ended.
MAX_WITHIN_S = 3600.0  # The hardware may be another by then, so no promise would be worth much.

Token = Annotated[str, Meta(min_length=1, max_length=64)]
Outcome = Literal["done", "cancelled", "rejected", "timeout", "failed"]


class JobRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    partner: Name
    pairs: Annotated[int, Meta(ge=1, le=MAX_JOB_PAIRS)] = 1
    fidelity: Annotated[float, Meta(ge=0, le=1)]
    """A floor on each pair's expected fidelity."""
    within_s: Annotated[float, Meta(gt=0, le=MAX_WITHIN_S)] = 60.0
    together: bool = False
    """All the pairs are held at once, and each still meets the floor then."""
    priority: Annotated[int, Meta(ge=0, le=9)] = 0
    """A higher one goes first."""
    purpose: Annotated[str, Meta(max_length=200)] = ""

    def summary(self) -> str:
        pairs = counted(self.pairs, "pair") + " together" * self.together
        return f"{pairs} at {self.fidelity:g} within {self.within_s:g} s" + (
            self.purpose and f": {self.purpose}"
        )


def checked_request(**asked: Any) -> JobRequest:
    """numpy's numbers pass as Python's."""
    plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in asked.items()}
    try:
        return msgspec.convert(plain, JobRequest)
    except msgspec.ValidationError as error:
        words, _, key = str(error).partition(" - at `$.")
        key = key.strip("`")
        raise MalformedError(f"{key} cannot be {asked.get(key)!r:.60}: {words.lower()}") from None


class JobOrder(Struct, frozen=True, kw_only=True):
    """One job, as all of its nodes are told of it."""

    name: str
    asker: str
    request: JobRequest
    phase: Literal["offered", "waiting", "running", "ending", "ended"]
    """It is offered to the partner, waits for its links, and runs. A higher priority can send it back.

    One that is cut short is ``ending`` until both ends have stopped and named their pairs."""
    left_s: float
    """Until its deadline, when this was sent."""
    version: int = 0
    program: Program | None = None
    """The asker leads. While the job runs, the paths and probes in its way pause."""
    whole_nodes: tuple[str, ...] = ()
    """At these, on its route or not, all other work is in its way. Elsewhere only that on its links is."""
    wanted: int = 0
    """An end makes no more once it has had so many. It passes ``pairs`` if one end has missed a pair."""
    link_test_fraction: float = 0.0
    """The part of its raw pairs to test. Where only jobs run, nothing else measures the links."""
    outcome: Outcome | None = None
    reason: str | None = None
    shared: tuple[str, ...] = ()
    """Once it has ended: the names of the pairs that both ends had said they were handed."""


class JobOrders(Message, frozen=True, kw_only=True):
    """On ``jobs/NODE/``, and the reply to ``job`` and ``jobs``: every job that a node has a part in."""

    ok: bool = True
    node: str
    epoch: str
    sequence: int
    """Within an epoch, a higher one is newer. Jobs do not outlast an epoch."""
    jobs: tuple[JobOrder, ...] = ()
    unknown_paths: tuple[str, ...] = ()
    """Those of the node's last ``waiting`` that are not the name of a path that ends at it."""


class JobNews(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """What a node knows of one job."""

    name: Token
    accepted: bool = False
    pairs: Annotated[tuple[Token, ...], Meta(max_length=2 * MAX_JOB_PAIRS)] = ()
    """The names of those that this end was handed, so far."""
    outcome: Outcome | None = None
    """Set to end the job early, and in answer to ``ending``. Then ``pairs`` is final."""
    reason: Annotated[str, Meta(max_length=500)] | None = None
    closed: bool = False
    """It has seen the end, and need not be told again."""
