"""The tables of ``apcd plan --explain``."""

from collections.abc import Iterator

from rich.table import Table
from rich.text import Text

from apcd.commands.render import MOST_STEPS_SHOWN, Row, step_labels, table
from apcd.core.planners.explanation import Explanation, Upgrade
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.terminal import format_rate, format_seconds, printable

_MOST_UPGRADES = 5  # They come best first, and --json lists all.


def explanation_tables(plan: AnyPlan, explanation: Explanation) -> Iterator[Table | Text]:
    if explanation.limited_by:
        yield Text(printable(f"Its share is limited by {explanation.limited_by}, which others need too."))
    if isinstance(plan, Plan) and 0 < len(explanation.steps) <= MOST_STEPS_SHOWN:
        steps = (
            (str(index), label, f"{one.fidelity:.4f}", format_seconds(one.makespan_s), f"{one.raw_pairs:.3g}")
            for index, (label, one) in enumerate(zip(step_labels(plan), explanation.steps, strict=True))
        )
        yield table((">#", "step", ">fidelity", ">mean time", ">raw pairs"), steps, "Step by step")
    if explanation.fidelity_lost:
        lost = ((cause, f"{amount:.4f}") for cause, amount in explanation.fidelity_lost.items())
        yield table(("cause", ">fidelity lost"), lost, "Where the fidelity goes")
        spent = ((cause, f"{share:.0%}") for cause, share in explanation.time_share.items())
        yield table(("spent on", ">time, with retries"), spent, "Where the time goes")
    if not explanation.upgrades:
        yield Text("No single upgrade that was tried helps.")
    goodput = ">goodput if alone" if 0.0 < plan.share < 1.0 else ">goodput"
    for where, is_local in (("in one place", True), ("everywhere", False)):
        if upgrades := [each for each in explanation.upgrades if bool(each.link or each.node) == is_local]:
            rows = map(_upgrade_row, upgrades[:_MOST_UPGRADES])
            yield table(
                ("change", "where", ">fidelity", goodput, ">gain"), rows, f"Most worth improving {where}"
            )


def _upgrade_row(each: Upgrade) -> Row:
    where = f"node {each.node}" if each.node else each.link or "all"
    gain = f"{each.gain:+.0%}" if each.gain is not None else "feasible" if each.feasible else "infeasible"
    return (each.change, where, f"{each.fidelity:.4f}", format_rate(each.goodput_hz), gain)
