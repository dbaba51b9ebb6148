"""What nodes report of a request's steps."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from apcd.errors import InputError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Arm
from apcd.protocol.plans.steps import Purify, Step
from apcd.protocol.wire.measuring import Count, Counts, Parity
from apcd.protocol.wire.messages import Delivered


class Report(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """These steps delivered ``pairs`` in ``seconds``. Of a GHZ state, they are its first arm's."""

    nodes: tuple[str, ...]
    steps: tuple[Step, ...]
    seconds: Annotated[float, Meta(ge=0, le=1e12)]
    pairs: Count
    counts: Counts = {}
    rounds: tuple[Parity, ...] = ()
    other_arms: tuple[Arm, ...] = ()
    starts: Count | None = None

    @classmethod
    def of(cls, plan: AnyPlan, message: Delivered) -> "Report":
        if not plan.arms:
            raise InputError("only a [[path]] or a [[ghz]] takes reports of what it delivered")
        return cls(
            nodes=plan.arms[0].nodes,
            steps=plan.arms[0].steps,
            seconds=message.seconds,
            pairs=message.pairs,
            counts=message.counts or {},
            rounds=message.rounds,
            other_arms=plan.arms[1:],
            starts=message.starts,
        )

    @property
    def arms(self) -> tuple[Arm, ...]:
        return (Arm(nodes=self.nodes, steps=self.steps), *self.other_arms)


def check_rounds(rounds: Sequence[Parity], arms: Sequence[Sequence[Step]]) -> None:
    for one in rounds:
        steps = arms[one.arm] if one.arm < len(arms) else ()
        if one.step >= len(steps) or not isinstance(steps[one.step], Purify):
            raise InputError(f"rounds name step {one.step} of arm {one.arm}, which is no purification")
        if one.passed > one.tried:
            raise InputError(f"{one.passed} rounds cannot pass of {one.tried} that were tried")
