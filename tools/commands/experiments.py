"""``apcd experiments``"""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from apcd.commands.render import new_table
from apcd.errors import ApcdError, InputError
from apcd.terminal import console, format_rate

_PICTURES = (".png", ".svg", ".pdf")


def command(
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw Kalb's distillation, as PNG, SVG or PDF.")
    ] = None,
) -> None:
    """Predict each published experiment from its lab's own protocol, and then plan for its hardware."""
    if figure and figure.suffix.lower() not in _PICTURES:
        raise InputError(f"--figure must end in one of {', '.join(_PICTURES)}")
    if figure and find_spec("matplotlib") is None:
        raise ApcdError("--figure needs matplotlib: pip install 'apcd[plot]'")
    from apcd.commands.kernels import prepare_kernels
    from apcd.tools.platforms.experiments import experiments

    compared = new_table(
        "experiment", ">published", ">apcd", ">gap", ">published rate", ">apcd", title="The lab's protocol"
    )
    planned = new_table("experiment", ">rate", ">gain", "plan", title="The planner, at apcd's fidelity above")
    prepare_kernels()
    for name, lab, steps, fidelity, rate_hz, kept_share in experiments():
        own = lab.predict(steps)
        fidelities = (f"{fidelity:.3f}", f"{own.fidelity:.3f}", f"{own.fidelity - fidelity:+.3f}")
        own_hz = kept_share * own.rate_hz
        compared.add_row(name, *fidelities, format_rate(rate_hz), format_rate(own_hz))
        plan = lab.plan(own.fidelity)
        best_hz = plan.predicted.goodput_hz
        planned.add_row(name, format_rate(best_hz), f"{best_hz / own_hz:.2f}×", plan.summary())
    console().print(compared, planned)
    if figure:
        from apcd.tools.figures.distillation import kalb
        from apcd.tools.figures.draw import draw

        draw(kalb(), figure, dpi=110)
