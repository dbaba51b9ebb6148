"""Draws a sheet with matplotlib."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apcd.errors import InputError
from apcd.tools.figures.sheet import Curves, Map, Sheet, Style

_PANEL_INCHES = (4.0, 3.2)
_FEW_POINTS = 12  # More markers than this would hide the line.
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
_BASELINE_COLOURS = ("#555555", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")
_LINES: dict[Style, dict[str, Any]] = {
    "paper": {"color": "#0072B2", "linewidth": 2.6, "zorder": 2},
    "operational": {"color": "#D55E00", "linewidth": 1.8, "zorder": 2.5},
    "dashed": {"linestyle": "--", "linewidth": 1.2, "zorder": 3},
    "dotted": {"linestyle": ":", "linewidth": 1.6, "zorder": 3},
    "threshold": {"color": "black", "linewidth": 0.7, "marker": ""},
    "measured": {"color": "black", "linestyle": "", "marker": "o", "zorder": 4},
}


def draw(sheet: Sheet, file: Path, dpi: int) -> None:
    columns = max(map(len, sheet.rows))
    size = (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * len(sheet.rows) + 0.7)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(sheet.title, fontsize=12)
    for row, panels in enumerate(sheet.rows):
        for column, panel in enumerate(panels):
            axes = figure.add_subplot(len(sheet.rows), columns, row * columns + column + 1)
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
            axes.set_title(panel.title, fontsize=10, loc="left")
            if isinstance(panel, Curves):
                _draw_curves(axes, panel)
            else:
                _draw_map(axes, panel)
            if all(isinstance(x, int) for x in panel.x) and axes.get_xscale() == "linear":
                axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins="auto"))
    handles = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    if handles:
        per_row = min(len(handles), 2 * columns - 1)
        figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=per_row, fontsize=9)
    try:
        figure.savefig(file, dpi=dpi)
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None


def _draw_curves(axes: Axes, panel: Curves) -> None:
    for series in panel.series:
        look: dict[str, Any] = {
            "color": _BASELINE_COLOURS[series.colour],
            "drawstyle": "steps-mid" if panel.counts else "default",
            "marker": "o" if len(panel.x) <= _FEW_POINTS and not panel.counts else "",
        }
        axes.plot(panel.x, series.y, label=series.label, markersize=4, **(look | _LINES[series.style]))
        if series.errors:
            axes.errorbar(panel.x, series.y, series.errors, fmt="none", ecolor="black", capsize=3)
    if panel.claim:
        axes.axvline(panel.claim[0], label=f"the paper's {panel.claim[1]}", color="#999999", linestyle="-.")
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
    # Curves end where plans become infeasible, and the empty rest of the sweep should show.
    axes.update_datalim([(panel.x[0], 1.0), (panel.x[-1], 1.0)], updatey=False)
    axes.autoscale_view()
    axes.set_ylim(bottom=panel.y_from)
    if panel.counts:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)


def _draw_map(axes: Axes, panel: Map) -> None:
    colours = colormaps["viridis"].with_extremes(bad="#CCCCCC")
    mesh = axes.pcolormesh(
        panel.x, panel.y, np.ma.masked_invalid(panel.z), cmap=colours, norm=LogNorm() if panel.log else None
    )
    counts = all(math.isnan(z) or isinstance(z, int) for row in panel.z for z in row)
    axes.figure.colorbar(
        mesh, ax=axes, label=panel.z_label, ticks=MaxNLocator(integer=True) if counts else None
    )
