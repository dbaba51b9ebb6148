"""What plans deliver, beside what was predicted."""

from collections.abc import Iterable

from msgspec import Struct
from rich.table import Table
from rich.text import Text

from apcd.commands.render import new_table
from apcd.protocol.plans.ghz import GHZPrediction
from apcd.protocol.plans.plan import Prediction
from apcd.terminal import format_rate, format_seconds, printable
from apcd.tools.execute.measured import Measured


class Comparison(Struct, frozen=True):
    path: str
    predicted: Prediction | GHZPrediction
    measured: Measured


def comparison_table(results: Iterable[Comparison]) -> Table:
    table = new_table("path", "", ">predicted", ">measured", ">standard error", ">5% to 95% of pairs")
    for result in results:
        predicted, measured = result.predicted, result.measured
        fidelities, waits = measured.fidelity_spread, measured.waiting_time_s
        table.add_row(
            Text(printable(result.path), "bold"),
            "fidelity",
            f"{predicted.fidelity:.4f}",
            f"{measured.fidelity:.4f}",
            f"{measured.fidelity_se:.1g}",
            f"{fidelities.p05:.4f} to {fidelities.p95:.4f}",
        )
        rates = (predicted.rate_hz, measured.rate_hz, measured.rate_hz_se)
        table.add_row(Text(f"{measured.pairs:,} pairs", "dim"), "rate", *map(format_rate, rates))
        mean_s = measured.makespan_s
        seconds = (predicted.makespan_s, mean_s, mean_s * measured.rate_hz_se / measured.rate_hz)
        table.add_row(
            "",
            "waiting time",
            *map(format_seconds, seconds),
            f"{format_seconds(waits.p05)} to {format_seconds(waits.p95)}" if waits else "",
            end_section=True,
        )
    return table
