"""What one node does for one plan.

Operations are listed in the plan's order. ``step`` is the index of the plan's step, the same at every
node that takes part in it, and inputs name earlier steps. Each use of a step makes a fresh pair.
"""

from typing import Literal

from msgspec import Struct


class _Operation(Struct, frozen=True, kw_only=True, tag_field="op", gc=False):
    step: int


class Generate(_Operation, frozen=True, kw_only=True, tag="generate"):
    """Attempt ``link`` with ``partner`` until it heralds a raw pair."""

    link: str
    partner: str


class Purify(_Operation, frozen=True, kw_only=True, tag="purify"):
    """Make ``keep``, then ``sacrifice``, and run one round with ``partner``.

    ``side`` is ``left`` at the end nearer the path's first node: DEJMPS rotates the two ends oppositely.
    """

    partner: str
    side: Literal["left", "right"]
    protocol: Literal["dejmps", "bbpssw"]
    rotation: Literal["x", "y", "none"]
    keep: int
    sacrifice: int
    cutoff_s: float | None


class Swap(_Operation, frozen=True, kw_only=True, tag="swap"):
    """Join the pairs ``left`` and ``right``, and tell the outcome to their far ends."""

    left: int
    right: int
    left_partner: str
    right_partner: str
    cutoff_s: float | None


class AwaitSwap(_Operation, frozen=True, kw_only=True, tag="await_swap"):
    """Hold ``pair`` until ``swapper`` reports. On success the pair is shared with ``partner``."""

    pair: int
    swapper: str
    partner: str
    side: Literal["left", "right"]
    cutoff_s: float | None


Operation = Generate | Purify | Swap | AwaitSwap
