"""The tables of ``apcd plan --explain``."""

from collections.abc import Iterator

from rich.table import Table
from rich.text import Text

from apcd.commands.render import MOST_STEPS_SHOWN, new_table, step_labels
from apcd.core.planners.explanation import Explanation, Upgrade
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Plan
from apcd.terminal import format_rate, format_seconds, printable

_MOST_UPGRADES = 5


def explanation_tables(plan: AnyPlan, explanation: Explanation) -> Iterator[Table | Text]:
    if isinstance(plan, Plan) and 0 < len(explanation.steps) <= MOST_STEPS_SHOWN:
        steps = new_table(">#", "step", ">fidelity", ">mean time", ">raw pairs", title="Step by step")
        for index, (label, step) in enumerate(zip(step_labels(plan), explanation.steps, strict=True)):
            steps.add_row(
                str(index),
                Text(label),
                f"{step.fidelity:.4f}",
                format_seconds(step.makespan_s),
                f"{step.raw_pairs:.3g}",
            )
        yield steps
    if explanation.fidelity_lost:
        lost = new_table("cause", ">fidelity lost", title="Where the fidelity goes")
        for cause, amount in explanation.fidelity_lost.items():
            lost.add_row(cause, f"{amount:.4f}")
        yield lost
        spent = new_table("spent on", ">time, with retries", title="Where the time goes")
        for cause, share in explanation.time_share.items():
            spent.add_row(cause, f"{share:.0%}")
        yield spent
    if not explanation.upgrades:
        yield Text("No single upgrade that was tried helps.")
    for everywhere, title in (
        (False, "Most worth improving in one place"),
        (True, "Most worth improving everywhere"),
    ):
        if upgrades := [
            each for each in explanation.upgrades if (not each.link and not each.node) == everywhere
        ]:
            yield _upgrade_table(upgrades[:_MOST_UPGRADES], title, shared=0.0 < plan.share < 1.0)


def _upgrade_table(upgrades: list[Upgrade], title: str, *, shared: bool) -> Table:
    goodput = ">goodput if alone" if shared else ">goodput"
    table = new_table("change", "where", ">fidelity", goodput, ">gain", title=title)
    for each in upgrades:
        gain = f"{each.gain:+.0%}" if each.gain is not None else "feasible" if each.feasible else "infeasible"
        table.add_row(
            each.change,
            Text(printable(f"node {each.node}" if each.node else each.link or "all")),
            f"{each.fidelity:.4f}",
            format_rate(each.goodput_hz),
            gain,
        )
    return table
