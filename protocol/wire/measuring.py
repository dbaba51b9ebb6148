"""Measuring on purpose: what a node can do, what it is asked to measure, and what a probe finds."""

from typing import Annotated, Literal, Self

from msgspec import Meta, Struct, structs

from apcd.protocol.plans.noise import Noise
from apcd.protocol.plans.plan import Turns
from apcd.protocol.plans.program import Program
from apcd.protocol.plans.steps import Step

Count = Annotated[int, Meta(ge=0, le=10**18)]
Counts = dict[Literal["xx", "yy", "zz"], tuple[Count, Count]]
"""For each basis ``(same, total)``: how many measured pairs gave equal outcomes, in the frame of Φ+."""

_Name = Annotated[str, Meta(min_length=1, max_length=200)]
_Size = Annotated[int, Meta(ge=1, le=1_000_000)]
_Seconds = Annotated[float, Meta(ge=0, le=1e12)]

PROBE_GAP_S = 0.01
"""A probe makes a pair at most so often, or one on a fast link would keep its node's processor busy."""


class Abilities(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """What a node's device has. None sets no limit."""

    memory_qubits: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None
    interfaces: _Size | None = None
    links: tuple[_Name, ...] | None = None
    modes: dict[_Name, _Size] = {}
    """By link. One that is left out has a single mode."""
    test_fraction: Annotated[float, Meta(ge=0, le=1)] | None = None
    """This and the next are set where the lab has chosen them, and the node then keeps them."""
    link_test_fraction: Annotated[float, Meta(ge=0, le=0.5)] | None = None


class Probe(Struct, frozen=True, kw_only=True):
    """A job on one link: make pairs by ``program``, and test each. Both ends get the same."""

    link: str
    version: int
    """It stays for as long as all but ``turns`` and ``goes_first`` do."""
    program: Program
    hold_s: float = 0.0
    """If set, each half is stored, and measured so long after its herald."""
    at_once: int = 1
    """How many pairs may be held."""
    turns: Turns | None = None
    """When it works. None means all the time."""
    goes_first: bool = False
    """Whether the paths in its way pause for its turns. If not, it works only while none is in its way."""
    whole_nodes: tuple[str, ...] = ()
    """At these ends every path and probe is in its way. Elsewhere only the paths on its link are."""


class Testing(Struct, frozen=True, kw_only=True):
    """The parts of a path's delivered pairs and of its raw pairs that are spent on tests."""

    test_fraction: float
    link_test_fraction: float

    def unless_set_in(self, own: object) -> Self:
        """``own`` is a node's settings or abilities, whose fractions are kept."""
        chosen = {key: part for key in self.__struct_fields__ if (part := getattr(own, key)) is not None}
        return structs.replace(self, **chosen)


class Measuring(Struct, frozen=True, kw_only=True):
    """All that one node is asked to measure. ``testing`` is by path, for those that the node leads."""

    probes: tuple[Probe, ...] = ()
    testing: dict[str, Testing] = {}
    noise: dict[str, Noise] = {}
    """By path, in place of that in its program."""
    calibrations: dict[str, Turns] | None = None
    """When each of the node's links calibrates. An older daemon gives None, and refuses ``starts``."""


class Parity(Struct, frozen=True, array_like=True):
    """Of ``tried`` rounds of a purification step that were run to their end, so many passed."""

    step: Count
    passed: Count
    tried: Count
    arm: Count = 0


class Probed(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """What a probe found. It names its own steps, so it is of use however late it comes."""

    steps: Annotated[tuple[Step, ...], Meta(min_length=1, max_length=2)]
    hold_s: _Seconds = 0.0
    seconds: _Seconds
    """For which both ends worked at it."""
    pairs: Count
    counts: Counts = {}
    rounds: Annotated[tuple[Parity, ...], Meta(max_length=1)] = ()
