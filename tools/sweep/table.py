"""A sweep's rows on a terminal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich.table import Table
from rich.text import Text

from apcd.commands.render import new_table
from apcd.terminal import format_duration, format_rate, printable
from apcd.tools.report.scores import format_count

_FIGURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "fidelity": ("fidelity", "{:.4f}".format),
    "goodput_hz": ("goodput", format_rate),
    "raw_pairs": ("raw pairs", format_count),
    "good_pairs": ("good pairs", format_count),
    "seconds_below_target": ("below target", format_duration),
    "plan_changes": ("plan changes", "{:,}".format),
    "regret": ("regret", format_count),
}


def sweep_table(rows: Sequence[Mapping[str, Any]], labels: Sequence[str]) -> Table:
    """``labels`` are the keys of the swept settings."""
    names = [key for key in ("path", *labels, "policy") if key in rows[0]]
    figures = {key: shown for key, shown in _FIGURES.items() if rows[0].get(key) is not None}
    table = new_table(*map(printable, names), *(f">{heading}" for heading, _ in figures.values()))
    if has_remarks := any(map(_remark, rows)):
        table.add_column("plan" if "plan" in rows[0] else "note")
    order = {path: number for number, path in enumerate(dict.fromkeys(row["path"] for row in rows))}
    for row in sorted(rows, key=lambda row: order[row["path"]]):
        cells = [
            *(_as_typed(row[name]) for name in names),
            *(show(row[key]) for key, (_, show) in figures.items()),
        ]
        table.add_row(*(Text(printable(cell)) for cell in cells + [_remark(row)] * has_remarks))
    return table


def _as_typed(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _remark(row: Mapping[str, Any]) -> str:
    return row.get("reason") or row.get("plan") or row.get("note") or ""
