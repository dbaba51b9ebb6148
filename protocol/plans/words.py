"""The words in which every output describes purification and swaps."""

from collections.abc import Sequence

from apcd.protocol.plans.steps import Generate, Purify, Step, Swap


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def purified(rounds: int) -> str:
    """For the most rounds that lie between a raw pair and the delivered one."""
    return {0: "not purified", 1: "purified once", 2: "purified twice"}.get(
        rounds, f"purified {rounds} times"
    )


def demands(steps: Sequence[Step]) -> list[str]:
    """What the steps ask of the hardware beyond the usual."""
    circuits = (step.circuit for step in steps if isinstance(step, Purify))
    words = list({circuit.name: 0 for circuit in circuits if circuit.feature})
    if ordered := sum(isinstance(step, Swap) and step.order != "together" for step in steps):
        words.append(counted(ordered, "ordered swap"))
    if (modes := max((step.modes for step in steps if isinstance(step, Generate)), default=1)) > 1:
        words.append(f"up to {modes} modes")
    if alphas := [step.alpha for step in steps if isinstance(step, Generate) and step.alpha]:
        words.append("alpha " + " to ".join(dict.fromkeys(f"{end(alphas):.3g}" for end in (min, max))))
    return words


def swap_manner(order: str, asap: bool, take: str) -> str:
    """What follows a swap's name. It is empty for the usual swap."""
    words = "" if order == "together" else f", {order.replace('_', ' ')}"
    return words + ", as soon as possible" * asap + ", newest first" * (take == "newest")
