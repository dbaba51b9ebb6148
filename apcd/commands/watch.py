"""``apcd watch``"""

from typing import Annotated

import msgspec
import typer

from apcd.commands.bus_options import with_bus
from apcd.commands.following import Count, JsonLines, clock_time, run_until_stopped, say, say_json
from apcd.protocol import Bus, PlanSubscriber, PlanUpdate
from apcd.protocol.plans.kinds import AnyPlan
from apcd.terminal import format_rate, warn


@with_bus
def command(
    bus: Bus,
    paths: Annotated[list[str] | None, typer.Argument(help="Default: all.", show_default=False)] = None,
    as_json: JsonLines = False,
    count: Count = None,
    changes: Annotated[
        bool, typer.Option("--changes", help="Skip versions that only renew a prediction or a share.")
    ] = False,
) -> None:
    """Print the plans in force, and then each new one. Watching holds up no change of plan."""

    async def watch() -> None:
        async with PlanSubscriber(bus, paths or None) as subscriber:
            for path in sorted(set(paths or ()) - subscriber.plans.keys()):
                warn(f"there is no plan for {path!r} yet")
            steps_shown: dict[str, int] = {}
            shown = 0
            async for update in subscriber:
                if changes and update.plan and steps_shown.get(update.path) == update.steps_version:
                    continue
                steps_shown[update.path] = update.steps_version
                shown += 1
                if not (say_json(update) if as_json else say(_line(update))) or shown == count:
                    return

    run_until_stopped(watch())


def _line(update: PlanUpdate) -> str:
    head = f"{clock_time(update.ts)}  {update.path}  v{update.version}"
    if update.plan is None:
        return f"{head}  removed  ({update.why})"
    plan: AnyPlan = msgspec.convert(update.plan, AnyPlan)
    if not plan.feasible:
        return f"{head}  stopped: {plan.reason}  ({update.why})"
    figures = f"fidelity {plan.predicted.fidelity:.4f}  {format_rate(plan.predicted.goodput_hz)}"
    return f"{head}  {figures}  {plan.summary()}  ({update.why})"
